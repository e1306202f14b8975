package vsync

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// beingAdmitted is what a process waits for once nothing stands in its way.
const beingAdmitted = "being admitted"

// A joiner asks an existing group to admit this process.
type joiner struct {
	proc      *process
	discovery *discovery
	history   *history
	bootstrap *bootstrap
	holds     *membership.Holds
	sendHello func(to netip.AddrPort)

	backoff membership.Backoff
	// probed names the last view whose processes were sent hellos without waiting for a tick.
	probed offer

	askedThisTick bool
	askedReaches  []netip.AddrPort // joinRequest.Reaches of the last request
}

func (j *joiner) tick() { j.askedThisTick = false }

func (j *joiner) admitted() { j.backoff.Admitted(j.proc.ticks) }

func (j *joiner) excluded() { j.backoff.Excluded(j.proc.ticks, &j.proc.timeouts) }

// bestContact returns the neighbour whose view this process should ask to join, or nil.
func (j *joiner) bestContact() *neighbour {
	var best *neighbour
	for _, n := range j.discovery.neighbours {
		if n.Config == nil || !j.history.mayJoin(n.Config) {
			continue
		}
		if best == nil || n.isBetterContactThan(best) {
			best = n
		}
	}
	return best
}

// isBetterContactThan prefers a neighbour that has a quorum in reach, and then one in a later view.
func (n *neighbour) isBetterContactThan(other *neighbour) bool {
	if n.HasQuorum != other.HasQuorum {
		return n.HasQuorum
	}
	return n.Config.View.Number > other.Config.View.Number
}

// join takes the next step towards the contact's view, and returns what the process is waiting for.
//
// The process asks the leader for admission once every process of the view has answered a hello, so
// that one with a broken link is not admitted only to be dropped. But a group that cannot serve as it
// is may do better to drop a member instead. The process then asks all the members that it reaches,
// and tells them which addresses it reaches.
func (j *joiner) join(contact *neighbour) string {
	v := contact.Config.View
	offered := j.proc.offer
	hasAskedLaterView := offered.group == v.Group && offered.number > v.Number
	if v.Has(j.proc.self.ID) || hasAskedLaterView {
		return beingAdmitted
	}
	_, differences := membership.Admit(j.proc.profile, v.Settings, j.proc.supported)
	if differences != "" {
		j.refuse(fmt.Sprintf("%s (met at %s)", differences, contact.From.Addr))
		return differences
	}
	needsServers := j.viewNeedsServers(v)
	if reason := j.reasonToWait(contact, needsServers); reason != "" {
		return reason
	}

	answering, obstacle := j.probe(v)
	if needsServers {
		j.ask(v, answering, j.discovery.addressesInReach())
		return "the group needs more servers that all reach each other" + j.describeUnreached(contact.Config)
	}
	if obstacle != "" {
		return obstacle
	}
	leader := v.Members[:1]
	j.ask(v, leader, nil)
	return beingAdmitted
}

// refuse stops the stack, because the group will never admit this process.
func (j *joiner) refuse(reason string) { j.proc.port.Fail(&view.RefusedError{Reason: reason}) }

// viewNeedsServers reports whether any member of v has said that it needs the servers outside.
func (j *joiner) viewNeedsServers(v view.View) bool {
	return slices.ContainsFunc(j.discovery.neighbours, func(n *neighbour) bool {
		return n.NeedsServers && n.Config != nil && n.Config.isView(v.Group, v.Number)
	})
}

// reasonToWait says why the process should not ask to join the contact's view yet, or returns "".
func (j *joiner) reasonToWait(contact *neighbour, needsServers bool) string {
	if !contact.HasQuorum {
		return "the group has lost its majority, and a new or restarted server has no vote; " +
			"mend the network, or use FORCE on " + j.whereToForce(contact)
	}
	if j.holds.On() {
		return membership.Holding
	}
	if j.backoff.Bars(j.proc.ticks, needOf(contact.Config, needsServers), &j.proc.timeouts) {
		return membership.BackingOff
	}
	if len(contact.Config.View.All()) >= view.MaxMembers {
		return fmt.Sprintf("the group is full, with %d members", view.MaxMembers)
	}
	return ""
}

// whereToForce names the server on which an operator should use FORCE. It is the contact, unless no
// member is heard and this process has been in the group itself.
func (j *joiner) whereToForce(contact *neighbour) string {
	isMember := func(n *neighbour) bool { return contact.Config.View.IsMember(n.From.ID) }
	if j.history.lastConfig == nil || slices.ContainsFunc(j.discovery.neighbours, isMember) {
		return contact.From.Name
	}
	return j.history.whereToForce()
}

// needOf says how much a view lacks a server that is outside it.
func needOf(config *configuration, needsServers bool) membership.Need {
	if needsServers || !config.View.Serves() {
		return membership.Needed
	}
	if len(config.voters()) <= 2 {
		return membership.Wanted // Of two voters, the younger cannot go on alone.
	}
	return membership.Spare
}

// probe checks the link to each process of v. It returns the members that answer, and why this process
// cannot join the whole view, or "". The first time, it sends a hello to each that has not answered.
func (j *joiner) probe(v view.View) (answering []view.Member, obstacle string) {
	self := j.proc.self
	isFirstProbe := j.probed != offerToFollow(v)
	for _, m := range v.All() {
		answers := j.discovery.reaches(m.Addr) && j.discovery.at(m.Addr).From.ID == m.ID
		switch {
		case m.Addr == self.Addr:
			obstacle = "waiting for the group to drop the member that was at this address"
		case !answers:
			obstacle = fmt.Sprintf("member %s at %s does not answer", m.Name, m.Addr)
			if isFirstProbe {
				j.sendHello(m.Addr)
			}
		case m.Name == self.Name:
			j.refuse(fmt.Sprintf("the name %s is taken by the member at %s", m.Name, m.Addr))
			return nil, "its name is taken"
		case v.IsMember(m.ID):
			answering = append(answering, m)
		}
	}
	j.probed = offerToFollow(v)
	return answering, obstacle
}

// ask sends some members of v a request to join the next view. It does so once a tick, and again if
// the addresses that the process reaches have changed.
func (j *joiner) ask(v view.View, members []view.Member, reaches []netip.AddrPort) {
	if len(members) == 0 {
		return
	}
	isNewOffer := j.proc.makeOffer(offerToFollow(v))
	isRepeat := !isNewOffer && j.askedThisTick && slices.Equal(j.askedReaches, reaches)
	if isRepeat {
		return
	}
	j.askedThisTick = true
	j.askedReaches = reaches
	j.bootstrap.endPromise() // Any incarnation that was promised to a bootstrap has been replaced.

	request := joinRequest{
		From:     j.proc.self,
		Group:    v.Group,
		Number:   v.Number,
		Profile:  j.proc.profile,
		Expect:   j.proc.expect,
		Unseeded: j.discovery.unseeded(),
		Supports: level.Announce(j.proc.supported),
		Reaches:  reaches,
	}
	for _, m := range members {
		j.proc.sendDatagram(m.Addr, kindJoinRequest, codec.Encode(request))
	}
}

// describeUnreached names, after a semicolon, the members and witnesses that do not answer.
func (j *joiner) describeUnreached(config *configuration) string {
	var names []string
	for _, m := range config.voters() {
		if m.Name != j.proc.self.Name && !j.discovery.reaches(m.Addr) {
			names = append(names, m.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "; this one cannot reach " + strings.Join(names, ", ")
}
