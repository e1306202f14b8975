package raft

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// window is by how many bytes the log may run ahead of any member's deliveries.
const window = 8 << 20

// A leader does the work of one term in office: it appends the senders' batches to the log, and
// proposes the configurations that the reports call for.
type leader struct {
	*environment
	store     *store
	cluster   *cluster
	network   *network
	node      *node
	reports   *reportTable
	submitter *submitter
	deliverer *deliverer
	lags      *lagTable

	proposals  *proposalQueue
	planner    *planner
	upgrader   *upgrader
	succession *succession
}

func (l *leader) tick() {
	l.lags.share()
	l.lags.warnOfSlowMembers()
	l.succession.tick()
	l.node.leading.progress = l.node.progress()
	l.node.leading.appliedAtLastTick = l.node.applied
	l.reports.tick(&l.cluster.config)
	l.proposals.forgetLeavers(&l.cluster.config)
	l.planner.tick()
	l.tasks.submit.Schedule()
	l.succession.resignIfInTheWay()
}

func (l *leader) onReport(from *peer, msg stack.Message) {
	r, err := codec.Decode[report](msg)
	if err == nil && r.From.Addr == from.addr && validMember(r.From) {
		l.takeReport(from.id, &r)
	}
}

func (l *leader) takeReport(from serverID, r *report) {
	isNews := l.reports.record(from, *r, l.node.applied)
	if isNews {
		l.tasks.review.Schedule()
	}
	if !l.proposals.isEmpty() {
		l.tasks.submit.Schedule() // the window may have moved
	}
}

// review hands the lead over, or proposes the next configuration, if there is cause for either.
func (l *leader) review() {
	state := l.node.leading
	isHandingOver := l.succession.handOverIfDue()
	if isHandingOver || !state.isCurrent || state.isReconfiguring {
		return
	}
	// A leader that is cut off would take everyone else for failed.
	if !l.cluster.config.quorum(l.answers) {
		return
	}
	l.upgrader.spreadLevel()
	state.progress = l.node.progress()
	next := l.planner.plan()
	l.upgrader.raiseLevel(next)
	config, isChanged := next.finish()
	if !isChanged {
		return
	}
	l.port.Log().Debug("proposing a configuration",
		"version", config.Version, "view", config.view(), "voters", config.voters(),
		"event", logevent.RaftReconfiguring)
	state.isReconfiguring = l.node.propose(configurationEntry(config))
}

// answers reports whether a server is in reach, or has just answered a heartbeat.
func (l *leader) answers(s *server) bool {
	if l.cluster.inReach(s) {
		return true
	}
	f := l.reports.ofServer(s.ID)
	hasJustReported := f != nil && l.since(f.heardAt) <= 1
	p := l.cluster.peers.find(s.ID)
	return hasJustReported && p != nil && !p.isDown
}

func (l *leader) onSubmit(from *peer, msg stack.Message) {
	l.noteBusyLink(from)
	var b batch.Batch
	var delivered uint64
	if codec.Pop(&msg, (*uint64)(&b.Sender), &delivered) && b.Parse(msg) {
		l.takeBatch(&b, delivered)
		l.tasks.submit.Schedule()
	}
}

// noteBusyLink takes a follower's other traffic for the answers to heartbeats, which may be queued
// behind it on a slow link. Without those, the leader would step down for want of a quorum.
func (l *leader) noteBusyLink(from *peer) {
	if l.since(from.respondedAt) < l.timeouts.Quorum/3 {
		return
	}
	f := l.reports.ofServer(from.id)
	if f == nil || f.Stuck {
		return
	}
	f.heardAt = l.now
	from.respondedAt = l.now
	l.node.stepFrom(from.id, &pb.Message{Type: pb.MsgHeartbeatResp.Enum(), Term: new(l.node.term)})
}

func (l *leader) takeBatch(b *batch.Batch, delivered uint64) {
	isSenderInView := l.cluster.config.hasIncarnation(b.Sender)
	// A new leader may have yet to apply the configuration that admits the sender.
	if isSenderInView || !l.node.leading.isCurrent {
		l.proposals.add(b, delivered, isSenderInView)
	}
}

// appendWaiting appends as many of the waiting batches as there is room for.
func (l *leader) appendWaiting() {
	if l.proposals.isEmpty() {
		return
	}
	entries := l.proposals.peek(l.room())
	if len(entries) > 0 && l.node.propose(entries...) {
		l.proposals.drop(len(entries))
	}
	if senders := l.proposals.takeTurnedAway(); len(senders) > 0 {
		l.askToResubmit(senders)
	}
}

// askToResubmit leaves out the senders of the first release. They do so by their own timer, which is short.
func (l *leader) askToResubmit(senders []view.ID) {
	for _, s := range l.cluster.config.Servers {
		if !slices.Contains(senders, s.Incarnation) {
			continue
		}
		if s.ID == l.self.server {
			l.submitter.resubmit()
		} else if l.reports.ofIncarnation(&s).Supports.Level() > level.First {
			l.network.send(s.ID, kindResubmit, stack.Message{})
		}
	}
}

// room returns by how many bytes the log may grow now.
func (l *leader) room() int {
	if l.store.isLogFull() {
		return 0
	}
	slowest := l.node.applied
	for i := range l.cluster.config.Servers {
		s := &l.cluster.config.Servers[i]
		if !s.IsMember {
			continue
		}
		f := l.reports.ofIncarnation(s)
		if f.LogFull {
			return 0
		}
		if s.ID == l.self.server {
			f.Delivered = l.deliverer.delivered() // which is later than its report
		}
		slowest = min(slowest, f.Delivered)
	}
	return window - l.store.log.costAfter(slowest)
}
