package mesh

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// An admission is what a process has heard on its way into a group.
type admission struct {
	// waitingFor tells the operator why the process has not joined.
	waitingFor string
	// refusedAt is the tick after the one at which a group first refused the process, or zero.
	refusedAt int
	// metMember is set once the process has met a server of its group, or has founded the group.
	metMember bool
	// hasMemberList is set once a peer has sent its whole member list, or the process has founded the group.
	hasMemberList bool
	// rivalSeed is a hello from a seed that is in another group than the stored one.
	rivalSeed *hello
}

func (a *admission) refused() bool { return a.refusedAt != 0 }

func (l *layer) onHelloWhileSearching(h *hello) {
	if h.Group != 0 && h.AllMembers {
		l.join(h)
		return
	}
	l.bootstrap.note(h, l.ticks)
	if h.Group != 0 && !h.Answer {
		l.sendHello(h.From.Addr, hello{}) // the answer will have the group's member list
	}
}

// join enters the group whose member list has come in a hello, unless either side objects.
func (l *layer) join(h *hello) {
	if h.Refusal != "" {
		l.admission.waitingFor = h.Refusal
	}
	settings, differences := membership.Admit(l.profile, h.Settings, l.upgrade.supported)
	if differences != "" {
		refuse(l.port, "%s (met at %s)", differences, h.From.Addr)
		return
	}
	if h.Refusal != "" {
		l.onRefusal(h)
		return
	}
	l.upgrade.toStore = min(h.Requires.Level(), l.upgrade.supported)
	l.unconfirmed = h.Unconfirmed || !lists(h.Members, l.members.self.Name)
	l.enter(group{id: h.Group, settings: settings}, h.Members)
}

// onRefusal stops the process if the group goes on refusing it. A first refusal is not final, because
// the name may belong to a predecessor whose silence the group has yet to notice.
func (l *layer) onRefusal(h *hello) {
	if !l.admission.refused() {
		l.admission.refusedAt = l.ticks + 1
		return
	}
	retryTicks := max(l.timeouts.Name, l.timeouts.Ticks(h.RetryFor))
	if l.ticks-l.admission.refusedAt >= retryTicks {
		refuse(l.port, "%s", h.Refusal)
	}
}

// enter takes up a group that is new to this process, and begins to store it.
func (l *layer) enter(g group, members []entry) {
	for i := range g.settings {
		g.settings[i].Default = false // a group's settings give way to nobody's
	}
	l.group = g
	l.bootstrap.candidates = nil
	l.admission.metMember = true
	l.admission.hasMemberList = true
	l.admission.waitingFor = "storing its place in the group"

	l.upgrade.toStore = max(l.upgrade.toStore, g.level())
	if !l.store.durable {
		l.upgrade.stored = l.upgrade.toStore
	}
	l.mergeEntries(members...)
	l.store.storingGroup = l.store.durable
	l.save()
	l.advanceJoin()
}

// advanceJoin takes the next step towards the state "joined", if the process can.
func (l *layer) advanceJoin() {
	if l.joined || !l.store.ready() || l.store.storingGroup {
		return
	}
	if !l.group.known() {
		l.search()
		return
	}

	// A process that has only read its group from storage may have been given the wrong directory.
	// It gives its seeds the time to say which group they are in.
	if !l.admission.metMember {
		if l.contacts.Seeded && l.ticks < l.listenTicks() {
			l.admission.waitingFor = membership.Listening
			return
		}
		if seed := l.admission.rivalSeed; seed != nil {
			refuse(l.port, "%s belongs to group %s, but %s at %s is in group %s; "+
				"if that group has the data that you want, move the directory away and start again",
				l.store.place, l.group.id, seed.From.Name, seed.From.Addr, seed.Group)
			return
		}
	}

	l.joined = true
	l.reporter.Advance(l.port.Now())
	l.publishReach()
}

// search founds a group if the time has come, and otherwise notes what the process waits for.
func (l *layer) search() {
	if reason := l.contacts.Foreign(l.members.self.Addr); reason != "" {
		refuse(l.port, "%s", reason)
		return
	}
	if difference := l.contacts.CompareStacks(l.port); difference != "" {
		l.admission.waitingFor = difference
		return
	}
	backers, waitingFor := l.advanceBootstrap()
	if waitingFor == "" {
		l.found(backers)
		return
	}
	if !l.admission.refused() { // a refusal tells the operator more
		l.admission.waitingFor = waitingFor
	}
}

// advanceBootstrap brings this process's promise up to date. If the process may found a group, it
// returns the others that back it. Otherwise it says what is missing.
func (l *layer) advanceBootstrap() (backers []candidate, waitingFor string) {
	self := &l.members.self
	expect := l.cfg.Expect

	l.bootstrap.expire(l.ticks - l.timeouts.Ticks(promiseKept))
	if l.bootstrap.seesGroup() {
		return nil, "joining the group"
	}
	alone := len(l.bootstrap.candidates) == 0
	trouble := l.contacts.Trouble(self.Addr, alone)
	if expect == 0 && l.contacts.Seeded {
		return nil, "looking for the group" + trouble
	}

	founder := membership.Founder{Member: self.asMember(0), Expect: expect, Profile: l.profile}
	partners, objection := l.bootstrap.partners(founder, l.ticks-l.timeouts.Ticks(promiseCounted))
	l.bootstrap.updatePromise(self.Addr, expect, partners)
	if found := len(partners) + 1; found < expect {
		if objection != "" {
			trouble = "; " + objection + trouble
		}
		return nil, fmt.Sprintf("waiting for %d servers to found the group, and has found %d%s", expect, found, trouble)
	}
	if l.ticks < l.listenTicks() || l.admission.refused() {
		return nil, membership.Listening
	}

	backers = backersOf(self.Process, partners)
	chosen := l.bootstrap.ready && len(backers)+1 >= expect
	if expect > 1 && !chosen {
		return nil, "founding the group"
	}
	return backers, ""
}

// found makes a new group of this process and its backers.
func (l *layer) found(backers []candidate) {
	g := group{id: view.GroupID(randomID(l.port)), settings: slices.Clone(l.profile)}
	l.bootstrap.founded = true
	l.port.Log().Info("founding a new group", "group", g.id, "event", logevent.MeshBootstrapped)

	var members []entry
	for _, b := range backers {
		// A backer whose settings still differ will be refused when it joins.
		g.settings, _ = membership.Agree(g.settings, b.Settings, "")
		members = append(members, b.From)
	}
	if !l.upgrade.older.Any(l.ticks) {
		g.settings = level.Mark(g.settings, l.upgrade.supported)
	}
	l.enter(g, members)
	l.sendHellos()
}
