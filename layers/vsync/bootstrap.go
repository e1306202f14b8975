package vsync

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// bootstrap is a process's part in making the first view of a new group. It has no messages of its
// own: hellos carry the fields ready, attempt and promised.
//
// Under Config.Expect, a process is ready once it has that many in reach, itself included. Of those
// that are ready, the one with the lowest address leads an attempt, and the others promise themselves
// to it. The leader makes the first view once it has enough promises.
//
// Two attempts cannot both succeed, because Expect exceeds half of the processes and each is promised
// to one attempt at a time. So a promise never ends on a timeout or a suspicion. It ends when a hello
// from the leader, or from a process that has taken the leader's address or name, shows that the
// attempt is over. It also ends when the process finds a group, and enters it or asks to.
type bootstrap struct {
	proc      *process
	discovery *discovery
	history   *history

	quietSince int // the tick at which it last knew of a group
	// knownMembers are the members of the last group that it heard from, less those known to be gone.
	// While there are any, the process bootstraps no other group, even if they fall silent.
	knownMembers []view.Member
	ready        bool

	attempt   view.GroupID // the group that it is trying to make as the leader, or zero
	attemptAt int          // the tick at which that attempt began

	promised view.GroupID // the attempt that it has promised itself to, or zero
	leader   view.Member  // who leads that attempt
}

func newBootstrap(proc *process, d *discovery, h *history) *bootstrap {
	return &bootstrap{proc: proc, discovery: d, history: h}
}

// reset forgets everything, once the process has been in a view.
func (b *bootstrap) reset() { *b = *newBootstrap(b.proc, b.discovery, b.history) }

// standDown ends this process's own attempt because a group exists, and restarts the time for which it
// must listen before it leads another.
func (b *bootstrap) standDown() {
	b.quietSince = b.proc.ticks
	b.attempt = 0
}

func (b *bootstrap) endPromise() {
	b.promised = 0
	b.leader = view.Member{}
}

// noteStopped takes a hint from the transport that no process is at an address. Only a process that
// would bootstrap alone acts on it, since such a process has to go by hints in any case.
func (b *bootstrap) noteStopped(addr netip.AddrPort) {
	if b.proc.expect == 0 {
		b.knownMembers = slices.DeleteFunc(b.knownMembers, func(m view.Member) bool { return m.Addr == addr })
	}
}

// noteReplaced records that a process which is in no group runs in place of any known member with its
// address or its name. The name counts because a server may come back at another address.
func (b *bootstrap) noteReplaced(by view.Member) {
	b.knownMembers = slices.DeleteFunc(b.knownMembers, func(m view.Member) bool {
		return m.Addr == by.Addr || m.Name == by.Name
	})
}

// onHello takes in a hello, and reports whether this process has just promised itself to the sender's
// attempt. The caller must then tell the sender.
func (b *bootstrap) onHello(h *hello) (promised bool) {
	if h.Config != nil {
		b.knownMembers = slices.Clone(h.Config.View.Members)
		b.noteReplaced(b.proc.self)
	} else if !slices.Contains(b.knownMembers, h.From) {
		// A known member that says it is outside is not gone: it has yet to hear of its own admission.
		b.noteReplaced(h.From)
	}

	if b.speaksForLeader(h.From) && h.Attempt != b.promised {
		b.endPromise()
	}
	if !b.mayPromise(h) {
		return false
	}
	b.proc.makeOffer(offer{group: h.Attempt})
	b.attempt = 0
	b.promised = h.Attempt
	b.leader = h.From
	return true
}

// speaksForLeader reports whether a process is the leader of the promised attempt, or has replaced it.
func (b *bootstrap) speaksForLeader(sender view.Member) bool {
	leaderHasMoved := sender.Name == b.leader.Name && b.discovery.at(b.leader.Addr) == nil
	return sender.Addr == b.leader.Addr || leaderHasMoved
}

// mayPromise reports whether a hello carries an attempt that this process may promise itself to.
func (b *bootstrap) mayPromise(h *hello) bool {
	if h.Attempt == 0 || b.promised != 0 || b.proc.leaving {
		return false
	}
	senderIsLower := h.From.Addr.Compare(b.proc.self.Addr) < 0
	if b.attempt != 0 && !senderIsLower {
		return false // Of two leaders, the one with the higher address gives way.
	}
	return b.describeKnownGroup() == "" && b.objectionTo(h) == ""
}

// objectionTo says why this process cannot bootstrap a group with a hello's sender, or returns "".
func (b *bootstrap) objectionTo(h *hello) string {
	self := membership.Founder{Member: b.proc.self, Expect: b.proc.expect, Profile: b.proc.profile}
	other := membership.Founder{Member: h.From, Expect: h.Expect, Profile: h.Profile}
	return self.Objection(other)
}

// describeKnownGroup says which existing group rules out a new one, or returns "".
func (b *bootstrap) describeKnownGroup() string {
	const allLost = "no member of the group that %s was in can be reached; if all are lost, use FORCE on %[1]s"
	if b.history.lastConfig != nil {
		return fmt.Sprintf(allLost, b.history.whereToForce())
	}
	if n := b.furthestNeighbour(); n != nil {
		return fmt.Sprintf(allLost, n.From.Name)
	}
	if len(b.knownMembers) > 0 && !b.onlyJoins() {
		m := b.knownMembers[0]
		const silent = "member %s at %s has fallen silent; if its whole group is lost, restart this server"
		return fmt.Sprintf(silent, m.Name, m.Addr)
	}
	return ""
}

// onlyJoins reports whether the process was told to join its seeds' group, and never to bootstrap one.
func (b *bootstrap) onlyJoins() bool { return b.proc.expect == 0 && !b.discovery.unseeded() }

// furthestNeighbour returns, of the neighbours that have been in a group, the one whose state goes
// furthest. It returns nil if none has been in a group.
func (b *bootstrap) furthestNeighbour() *neighbour {
	var furthest *neighbour
	for _, n := range b.discovery.neighbours {
		if n.Config == nil && n.LastConfig == nil {
			continue
		}
		if furthest == nil || n.isAheadOf(furthest) {
			furthest = n
		}
	}
	return furthest
}

func (n *neighbour) isAheadOf(other *neighbour) bool {
	if n.Position == nil {
		return false
	}
	return other.Position == nil || other.Position.before(n.Position)
}

// considerLeading decides whether this process should lead an attempt now. If so, it returns the
// neighbours that could take part. If not, it returns what the process is waiting for.
func (b *bootstrap) considerLeading() (partners []*neighbour, waitingFor string) {
	proc := b.proc
	if known := b.describeKnownGroup(); known != "" {
		b.standDown()
		return nil, known
	}
	if b.onlyJoins() {
		return nil, "no group found yet" + b.discovery.seedTrouble()
	}
	if b.promised != 0 {
		return nil, fmt.Sprintf("waiting for %s to found the group; if it is lost, restart this server", b.leader.Addr)
	}

	partners, objections := b.findPartners()
	inReach := len(partners) + 1
	b.ready = inReach >= proc.expect
	if proc.ticks-b.quietSince < proc.timeouts.Listen(proc.self.Addr) {
		return nil, membership.Listening
	}
	if !b.ready {
		b.attempt = 0
		tooFew := fmt.Sprintf("waiting for %d servers, and %d are in reach", proc.expect, inReach)
		return nil, tooFew + objections + b.discovery.seedTrouble()
	}
	for _, n := range partners { // The lowest address comes first.
		if n.Ready && n.From.Addr.Compare(proc.self.Addr) < 0 {
			b.attempt = 0
			return nil, fmt.Sprintf("waiting for %s to found the group", n.From.Addr)
		}
	}
	return partners, ""
}

// findPartners returns the neighbours in reach with which this process could bootstrap a group, and
// its objections to others, each after a semicolon. A process that expects no others has no partners.
func (b *bootstrap) findPartners() (partners []*neighbour, objections string) {
	for _, n := range b.discovery.neighbours {
		if objection := b.objectionTo(&n.hello); objection != "" {
			objections += "; " + objection
			continue
		}
		if b.proc.expect > 1 && b.discovery.reaches(n.From.Addr) {
			partners = append(partners, n)
		}
	}
	return partners, objections
}

// needsNewAttempt reports whether this process leads no attempt, or one that has waited too long.
func (b *bootstrap) needsNewAttempt() bool {
	return b.attempt == 0 || b.proc.ticks-b.attemptAt >= b.proc.timeouts.Bootstrap
}

func (b *bootstrap) beginAttempt(group view.GroupID) {
	b.attempt = group
	b.attemptAt = b.proc.ticks
	b.proc.makeOffer(offer{group: group})
}

// firstConfiguration returns a view of this process and of the partners that are promised to its
// attempt. The caller checks that they are enough.
func (b *bootstrap) firstConfiguration(partners []*neighbour) configuration {
	first := configuration{
		Expect: b.proc.expect,
		View: view.View{
			Group:    b.attempt,
			Number:   1,
			Members:  []view.Member{b.proc.self},
			Settings: slices.Clone(b.proc.profile),
		},
	}
	if b.discovery.unseeded() {
		first.addUnseeded(b.proc.self.Addr)
	}
	for _, n := range partners {
		if n.Promise == b.attempt {
			addIfCompatible(&first, &n.hello)
		}
	}
	slices.SortFunc(first.View.Members, func(x, y view.Member) int { return cmp.Compare(x.Name, y.Name) })

	for i := range first.View.Settings {
		first.View.Settings[i].Default = false // From here on, the value is the group's own.
	}
	first.View.Settings = level.Mark(first.View.Settings, b.commonLevel())
	first.raiseFloor()
	return first
}

// addIfCompatible makes a hello's sender a member of a first configuration, if there is room and it
// neither clashes with a member nor differs from the settings so far.
func addIfCompatible(first *configuration, h *hello) {
	v := &first.View
	clashes := func(m view.Member) bool { return m.Name == h.From.Name || m.ID == h.From.ID }
	if len(v.Members) == view.MaxMembers || slices.ContainsFunc(v.Members, clashes) {
		return
	}
	shared, differences := membership.Agree(v.Settings, h.Profile, "")
	if differences != "" {
		return
	}
	v.Members = append(v.Members, h.From)
	v.Settings = shared
	if h.Unseeded {
		first.addUnseeded(h.From.Addr)
	}
}

// commonLevel returns the highest feature level that this process and all its neighbours support.
// Those that are not in the first view count too, because they may be about to join.
func (b *bootstrap) commonLevel() int {
	common := b.proc.supported
	for _, n := range b.discovery.neighbours {
		common = min(common, n.Supports.Level())
	}
	return common
}
