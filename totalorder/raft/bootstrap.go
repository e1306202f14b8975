package raft

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A bootstrap is a process's part in founding a group.
//
// Under Config.Expect, a process is ready once it has so many in reach. Of those that are ready, the
// one with the lowest address leads an attempt, and the others promise themselves to it. A promise is
// stored before it is given, and ends only when a later hello of that leader shows that the attempt is
// over. So no server is counted in two attempts, and only one attempt can gather Expect servers.
type bootstrap struct {
	*environment
	store   *store
	cluster *cluster

	hasMetGroup bool // it has heard of a group, and so founds no other
	isReady     bool

	attempt   view.GroupID // the one that it leads, which is also the ID of the group to be
	attemptAt int
	promised  view.GroupID // the attempt in its promise, as far as that is synced
}

// A promise names the hello that it answered. It is stored under the names of its fields.
type promise struct {
	Attempt        view.GroupID
	Leader         serverID
	Name           string
	Starts, Serial uint64
}

func promiseTo(h *hello) promise {
	return promise{Attempt: h.Attempt, Leader: h.Server, Name: h.From.Name, Starts: h.Starts, Serial: h.Serial}
}

// isEndedBy reports whether a hello shows that the promised attempt is over.
func (p promise) isEndedBy(h *hello) bool {
	isLater := cmp.Or(cmp.Compare(h.Starts, p.Starts), cmp.Compare(h.Serial, p.Serial)) > 0
	return h.Server == p.Leader && isLater && h.Attempt != p.Attempt
}

// begin takes up a storage that belongs to no group. It runs done once the server's ID, and the
// number of this start, are synced.
func (b *bootstrap) begin(done func()) {
	meta := &b.store.meta
	if meta.Server == 0 {
		meta.Server = serverID(b.randomID())
	}
	meta.Starts++
	b.self.server = meta.Server
	b.promised = meta.Promise.Attempt
	b.store.commitWithMetadata(layers.Commit{}, done)
}

// giveUp ends the bootstrap for good, because the process joins a group.
func (b *bootstrap) giveUp() {
	b.attempt = 0
	b.hasMetGroup = true
}

// describe fills in the hello of a process that has no group.
func (b *bootstrap) describe(h *hello) {
	h.Profile = b.self.profile
	h.Expect = b.options.Expect
	h.Starts = b.store.meta.Starts
	h.HoldsBackup = b.store.holdsBackup()
	h.Ready = b.isReady
	h.Attempt = b.attempt
	h.Promise = b.promised
}

// onHello ends or gives a promise, as a hello calls for. If it does, it runs answer once that is synced.
func (b *bootstrap) onHello(h *hello, answer func()) {
	if b.self.switchingGroup || b.store.holdsBackup() {
		return
	}
	if h.Group != 0 || h.HoldsBackup {
		b.hasMetGroup = true
	}
	if b.hasMetGroup {
		return
	}
	next := b.store.meta.Promise
	if next.isEndedBy(h) {
		next = promise{}
	}
	if next.Attempt == 0 && b.supports(h) {
		b.attempt = 0
		next = promiseTo(h)
	}
	if next == b.store.meta.Promise {
		return
	}
	b.store.meta.Promise = next
	b.store.commitWithMetadata(layers.Commit{}, func() {
		b.port.Log().Debug("promised", "attempt", next.Attempt, "event", logevent.RaftPromised)
		b.promised = next.Attempt
		answer()
	})
}

// supports reports whether a hello carries an attempt to which this process would promise itself.
func (b *bootstrap) supports(h *hello) bool {
	if h.Attempt == 0 || b.self.leaving {
		return false
	}
	prefersOwnAttempt := b.attempt != 0 && !b.hasLowerAddress(h)
	return !prefersOwnAttempt && b.objection(h) == ""
}

func (b *bootstrap) hasLowerAddress(h *hello) bool {
	return h.From.Addr.Compare(b.self.member.Addr) < 0
}

// objection says why this process cannot found a group together with the sender of h, or returns "".
func (b *bootstrap) objection(h *hello) string {
	self := membership.Founder{Member: b.self.member, Expect: b.options.Expect, Profile: b.self.profile}
	return self.Objection(membership.Founder{Member: h.From, Expect: h.Expect, Profile: h.Profile})
}

// A bootstrapStep is how far a bootstrap has come, and what the caller is to do about it.
type bootstrapStep struct {
	status       string         // what the process is waiting for
	isNewAttempt bool           // the others are to be greeted at once
	founded      *configuration // if not nil, the first of a new group
}

const founding = "founding the group"

func waitingFor(format string, args ...any) bootstrapStep {
	return bootstrapStep{status: fmt.Sprintf(format, args...)}
}

// advance takes the next step towards a new group, if this process may found one. Trouble is what to
// add to the status about servers that cannot be reached.
func (b *bootstrap) advance(trouble string) bootstrapStep {
	promise := b.store.meta.Promise
	switch {
	case b.store.holdsBackup():
		return b.advanceOnBackup()
	case b.hasMetGroup:
		b.attempt = 0
		return waitingFor("no server of the group that it has heard of is in reach; "+
			"if all are lost, restart this one%s", trouble)
	case b.options.Expect == 0 && b.cluster.contacts.Seeded:
		return waitingFor("no group found yet%s", trouble)
	case promise.Attempt != 0:
		return waitingFor("waiting for %s to found the group; if its disk is lost, empty %s too",
			promise.Name, b.store.disk.place)
	}

	partners, objections := b.partners()
	inReach := len(partners) + 1
	b.isReady = inReach >= b.options.Expect
	if !b.hasListened() {
		return waitingFor(membership.Listening)
	}
	if !b.isReady {
		b.attempt = 0
		return waitingFor("waiting for %d servers, and %d are in reach%s%s",
			b.options.Expect, inReach, objections, trouble)
	}
	for _, h := range partners {
		if h.Ready && b.hasLowerAddress(h) {
			b.attempt = 0
			return waitingFor("waiting for %s to found the group", h.From.Name)
		}
	}
	return b.leadAttempt(partners)
}

// partners returns the processes in reach with which this one could found a group, and its
// objections to the rest, each after a semicolon.
func (b *bootstrap) partners() (partners []*hello, objections string) {
	for _, h := range b.cluster.peers.hellos(anyHello) {
		objection := b.objection(h)
		if objection != "" {
			objections += "; " + objection
		} else if b.options.Expect > 1 && b.cluster.peers.exchangesHellos(h.Server) {
			partners = append(partners, h)
		}
	}
	return partners, objections
}

func anyHello(*hello) bool { return true }

func (b *bootstrap) leadAttempt(partners []*hello) bootstrapStep {
	step := bootstrapStep{status: founding}
	if b.attempt == 0 || b.since(b.attemptAt) >= b.timeouts.Bootstrap {
		b.attempt = view.GroupID(b.randomID())
		b.attemptAt = b.now
		step.isNewAttempt = true
	}
	config := b.gather(partners)
	if len(config.Servers) >= b.options.Expect {
		step.founded = b.fixSettings(config)
	}
	return step
}

// advanceOnBackup founds a group of one, which the others join.
func (b *bootstrap) advanceOnBackup() bootstrapStep {
	if h := b.cluster.peers.firstHello(func(h *hello) bool { return h.HoldsBackup }); h != nil {
		return waitingFor("%s at %s holds a restored backup too; "+
			"restore one server only, and start the others with empty directories", h.From.Name, h.From.Addr)
	}
	if !b.hasListened() {
		return waitingFor(membership.Listening)
	}
	b.attempt = view.GroupID(b.randomID())
	config := b.gather(nil)
	config.Settings, _ = membership.Agree(b.self.profile, b.store.settings(), "") // the mount has compared them
	return bootstrapStep{status: founding, founded: b.fixSettings(config)}
}

// gather returns a configuration of this process and the partners that are promised to its attempt.
func (b *bootstrap) gather(partners []*hello) configuration {
	config := configuration{Group: b.attempt, Version: 1, Settings: slices.Clone(b.self.profile)}
	addVoter := func(id serverID, m view.Member) {
		config.Servers = append(config.Servers, server{ID: id, Name: m.Name, Addr: m.Addr, IsVoter: true})
	}
	addVoter(b.self.server, b.self.member)
	for _, h := range partners {
		if h.Promise != b.attempt || len(config.Servers) >= view.MaxMembers {
			continue
		}
		shared, differences := membership.Agree(config.Settings, h.Profile, "")
		isNameTaken := config.has(func(s *server) bool { return s.Name == h.From.Name })
		if differences == "" && !isNameTaken {
			addVoter(h.Server, h.From)
			config.Settings = shared
		}
	}
	slices.SortFunc(config.Servers, func(x, y server) int { return cmp.Compare(x.Name, y.Name) })
	return config
}

// fixSettings makes the founders' settings, defaults included, those of the group. It starts the group
// at a feature level that every process around supports, since the rest may be about to join.
func (b *bootstrap) fixSettings(config configuration) *configuration {
	for i := range config.Settings {
		config.Settings[i].Default = false
	}
	common := b.self.supportedLevel
	for _, h := range b.cluster.peers.hellos(anyHello) {
		common = min(common, h.Supports.Level())
	}
	config.Settings = level.Mark(config.Settings, common)
	return &config
}
