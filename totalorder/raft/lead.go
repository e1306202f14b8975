package raft

import (
	"maps"
	"slices"

	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"

	pb "go.etcd.io/raft/v3/raftpb"
)

// leadership is all that a leader keeps for one term.
type leadership struct {
	since     int
	current   bool // it has applied an entry of its term, and so every earlier roster
	proposing bool // a roster is on its way
	reports   map[identity]*report
	quarrel   int // ticks

	slowQuorumTicks int
	standstillTicks int // for which it has had something to commit or to hand over, and has committed nothing
	handingOver     bool

	// As of the last tick.
	followers map[identity]tracker.Progress
	committed uint64

	// Batches wait here while a member is a window behind.
	waiting     queue.Queue[batch.Batch]
	waitingCost int
	refused     []view.ID          // senders whose batches there was no room for
	taken       map[view.ID]uint64 // how far each sender's messages are in the log, or waiting
}

// A report is a server's latest standing.
type report struct {
	standing
	heard      int
	stuckTicks int
	slowUntil  int                 // its disk counts as slow, since such a disk seems quick now and then
	caughtUpAt uint64              // what was committed when it first said that it had caught up
	lagTicks   int                 // for which it has been half a window behind what is committed
	reminder   membership.Reminder // of a warning about that server
}

func newLeadership(now int) *leadership {
	return &leadership{since: now, reports: map[identity]*report{}, taken: map[view.ID]uint64{}}
}

func (l *layer) takeStanding(from identity, s standing) {
	r := l.lead.reports[from]
	if r == nil {
		r = &report{}
		l.lead.reports[from] = r
	}
	if r.From != s.From || r.wishes != s.wishes {
		l.review.Schedule()
	}
	if r.From != s.From || !r.CaughtUp {
		r.caughtUpAt = l.applied
	}
	if s.SlowDisk > 0 {
		r.slowUntil = l.ticks + l.timeouts.Settled
	}
	if r.standing, r.heard = s, l.ticks; l.lead.waiting.Len() > 0 {
		l.sender.Schedule()
	}
}

// reportOf returns what the incarnation of s that is in the view has said.
func (d *leadership) reportOf(s *server) report {
	if r := d.reports[s.Identity]; r != nil && r.From.ID == s.Incarnation {
		return *r
	}
	return report{}
}

func (l *layer) tickLeadership() {
	d := l.lead
	l.shareStanding(true)
	l.shareLags()
	l.nameSlowMembers()
	l.timeSlowQuorum()
	l.timeStandstill()
	d.followers, d.committed = l.followers(), l.applied
	maps.DeleteFunc(d.reports, func(_ identity, r *report) bool { return l.ticks-r.heard >= l.timeouts.Greeting })
	maps.DeleteFunc(d.taken, func(id view.ID, _ uint64) bool { return !l.roster.holds(id) })
	// An absent voter is no reason to keep a stuck member, which votes from outside too.
	restMove := l.roster.quorum(func(s *server) bool { return !d.reportOf(s).Stuck })
	for _, r := range d.reports {
		if r.stuckTicks++; !r.Stuck || !restMove {
			r.stuckTicks = 0
		}
	}
	if d.quarrel++; l.mostQuarrelsome() == nil {
		d.quarrel = 0
	}
	l.sender.Schedule()
	l.resignIfInTheWay()
}

// mostQuarrelsome returns the process, other than the leader, with the most broken
// links within the view, and of equals the youngest; or nil.
func (l *layer) mostQuarrelsome() (worst *server) {
	most := 1
	for i := range l.roster.Servers {
		s := &l.roster.Servers[i]
		n := l.roster.count(func(o *server) bool {
			return s.Incarnation != 0 && o.Incarnation != 0 &&
				(slices.Contains(l.lead.reportOf(s).Suspects, o.Incarnation) || slices.Contains(l.lead.reportOf(o).Suspects, s.Incarnation))
		})
		if n >= most && s.Identity != l.identity {
			worst, most = s, n
		}
	}
	return worst
}

// govern proposes the next roster, if the leader has cause for one. It does not
// while it may be the one who is cut off.
func (l *layer) govern() {
	l.drive()
	d := l.lead
	if d == nil {
		return
	}
	d.handingOver = l.handOver()
	if d.handingOver || !d.current || d.proposing {
		return
	}
	if !l.roster.quorum(l.answers) {
		return
	}
	l.spreadLevel()
	d.followers = l.followers()
	next := l.nextRoster()
	was, now := l.roster.view(), next.view()
	if slices.Equal(next.Servers, l.roster.Servers) && now.Level == was.Level {
		return
	}
	if !slices.Equal(was.Members, now.Members) || !slices.Equal(was.Joiners, now.Joiners) || now.Level != was.Level {
		next.Number++
	}
	l.port.Log().Debug("proposing a roster", "version", next.Version, "view", next.view(), "voters", next.voters())
	d.proposing = l.propose(rosterEntry(next))
}

// answers reports whether a server is in reach, or has just answered a heartbeat.
func (l *layer) answers(s *server) bool {
	r, p := l.lead.reports[s.Identity], l.peer(s.Identity)
	return l.inReach(s) || r != nil && l.ticks-r.heard <= 1 && p != nil && !p.down
}

// propose reports whether the entries are now in the leader's log.
func (l *layer) propose(entries ...*pb.Entry) bool {
	l.driver.Schedule()
	return l.node.Step(&pb.Message{Type: pb.MsgProp.Enum(), From: new(uint64(l.identity)), Entries: entries}) == nil
}

// handOver has another voter take the lead if this one must step down, or if that one
// would not have to wait for a slow disk. It reports whether it is doing so.
func (l *layer) handOver() bool {
	must := l.mustStepDown()
	if !must && !l.hasSlowQuorum() {
		return false
	}
	followers := l.followers()
	var successor identity
	for _, s := range l.roster.Servers {
		wanted := must || l.reachesQuickQuorum(s.Identity) && !l.owesSnapshot(&s)
		if !wanted || !l.mayLead(&s) {
			continue
		}
		if successor == 0 || l.succeedsSooner(s.Identity, successor, followers) {
			successor = s.Identity
		}
	}
	if successor != 0 && l.node.BasicStatus().LeadTransferee == 0 {
		l.port.Log().Debug("handing over the lead", "to", l.roster.find(successor).Name)
		l.node.TransferLeader(uint64(successor))
		l.driver.Schedule()
	}
	return successor != 0
}

// succeedsSooner reports whether server a could take the lead sooner than b. A successor has to
// catch up, and then to sync its new term.
func (l *layer) succeedsSooner(a, b identity, followers map[identity]tracker.Progress) bool {
	isReady := func(id identity) bool {
		upToDate := followers[id].Match >= l.lead.committed
		return upToDate && l.ticks >= l.lead.reports[id].slowUntil
	}
	if isReady(a) != isReady(b) {
		return isReady(a)
	}
	return followers[a].Match > followers[b].Match
}

// mustStepDown reports whether another voter should lead: this one is to be forgotten, has left the
// view, cannot store, or can shorten its log only with another leader's snapshot.
func (l *layer) mustStepDown() bool {
	for _, r := range l.lead.reports {
		if r.Forget == l.identity && l.mayForget(l.identity) == nil {
			return true
		}
	}
	cannotStay := !l.admitted && (l.leaving || l.logFull())
	return cannotStay || l.disk.pace.holdsBack()
}

// mayLead reports whether a server is fit to take the lead from this one.
func (l *layer) mayLead(s *server) bool {
	r := l.lead.reports[s.Identity]
	if s.Identity == l.identity || r == nil || !l.inReach(s) {
		return false
	}
	// The roster may still name as a member an incarnation that has died.
	isMember := s.CaughtUp && r.From.ID == s.Incarnation
	// This leader's disk, or its broken links, may be what keeps a voter out of the view.
	atFault := l.disk.pace.holdsBack() || l.hasSlowQuorum()
	able := isMember || s.Votes && atFault
	return able && !r.Leaving && !r.Stuck
}
