package raft

import (
	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A replica is the process's part in one group. It starts and stops the node, and connects the node to
// the parts that serve the application. This file has its life in the group, incarnation.go its entries
// into the view and its exclusions, and receive.go what it does with other servers' messages.
type replica struct {
	*environment
	store     *store
	cluster   *cluster
	network   *network
	node      *node
	election  *election
	reports   *reportTable
	greeter   *greeter
	compactor *compactor
	sender    *snapshotSender
	receiver  *snapshotReceiver
	submitter *submitter
	session   *session
	deliverer *deliverer
	loader    *loader
	saver     *saver
	admission *admission
	status    *status
	reporter  *reporter
	lags      *lagTable

	leader *leader // nil unless this server leads
}

// resume goes on with the group that the store belongs to.
func (r *replica) resume() {
	r.self.server = r.store.meta.Server
	r.self.group = r.store.meta.Group
	r.node.replay()
	r.cluster.announcePeers()
	r.cluster.announceVoters()
	r.start()
}

// joinProvisionally takes up a group in memory, with none of its state. The disk stays as it is until a
// snapshot of that group has been copied.
func (r *replica) joinProvisionally(group view.GroupID) {
	r.port.Log().Debug("joining", "group", group, "event", logevent.RaftJoining)
	r.self.group = group
	r.cluster.clearConfig()
	r.store.hard = hardState{}
	r.store.log = log{}
	r.node.applied = 0
	r.start()
	r.greeter.greetAround()
}

// leaveProvisionalGroup goes back to what the disk holds, which may be another group or none.
func (r *replica) leaveProvisionalGroup() {
	r.stop()
	r.self.group = 0
	r.store.hard = r.store.setAside.hard
	r.store.log = r.store.setAside.log
	if r.store.meta.Group != 0 {
		r.resume()
	}
	r.tasks.review.Schedule()
}

// switchGroup stores the metadata, which names a new group, with a change. Then it goes on in that group.
func (r *replica) switchGroup(change layers.Commit) {
	r.stop()
	r.self.switchingGroup = true
	r.store.commitWithMetadata(change, func() {
		r.self.switchingGroup = false
		r.resume()
		r.greeter.greetAround()
	})
}

func (r *replica) start() {
	if err := r.node.start(); err != nil {
		r.port.Fail(err)
		return
	}
	r.status.announcer.Advance(r.port.Now())
	r.election.start()
}

// stop leaves the process with no Raft, and in no view.
func (r *replica) stop() {
	r.endIncarnation(&r.cluster.config)
	r.receiver.abandon()
	r.node.stop()
	r.election.stop()
	r.endLeadership()
}

func (r *replica) onLeaderChange(formerLeader serverID, formerTerm uint64) {
	r.endLeadership()
	r.election.onLeaderChange(formerLeader, formerTerm)
	r.tasks.review.Schedule()
	if !r.node.hasLeader() {
		return
	}
	r.metrics.leaderChanges.Add(1)
	if r.node.isLeader() {
		r.port.Log().Debug("elected", "term", r.node.term, "event", logevent.RaftElected)
		r.leader = newLeader(r)
	}
	r.report()
	r.submitter.resubmit()
}

func (r *replica) endLeadership() {
	r.leader = nil
	r.reports.clear()
}

func (r *replica) onSnapshotNeeded(follower serverID) { r.sender.offer(follower) }

func (r *replica) tick() {
	r.tickNode()
	r.submitter.tick()
	r.receiver.tick()
	r.compactor.endRefusals()
	r.sender.tick()
	r.compactor.trim()
}

func (r *replica) tickNode() {
	r.node.drive()
	switch {
	case r.node.isLeader():
		r.report()
		r.leader.tick()
		r.node.tick()
	case r.node.hasLeader():
		r.election.tickFollower()
		if r.reporter.isOverdue() { // the heartbeats are queued behind other traffic
			r.report()
		}
	default:
		r.report() // there are no heartbeats to answer
	}
}

// review tells the leader of any news. On the leader, it also acts on the news of all.
func (r *replica) review() {
	r.admission.checkName()
	now := r.reporter.compose()
	if r.reporter.isNews(&now) {
		r.giveReport(&now)
	}
	r.node.drive()
	if r.node.isLeader() {
		r.leader.review()
	}
}

// report gives the leader a report, whether or not it has news.
func (r *replica) report() {
	r.admission.checkName()
	now := r.reporter.compose()
	r.giveReport(&now)
}

func (r *replica) giveReport(now *report) {
	r.reporter.noteGiven(now)
	if r.node.isLeader() {
		r.leader.takeReport(r.self.server, now)
	} else {
		r.reporter.send(now)
	}
}

// submit sends the turn's broadcasts to the leader. On the leader, it also appends all that waits.
func (r *replica) submit() {
	r.submitter.closeBatch()
	r.node.drive()
	if r.node.isLeader() {
		r.submitter.submitAll(r.leader.takeBatch)
		r.leader.appendWaiting()
	} else if r.node.hasLeader() {
		r.submitter.submitAll(r.sendToLeader)
	}
}

func (r *replica) sendToLeader(b *batch.Batch, delivered uint64) {
	r.network.send(r.node.leader, kindSubmit, b.Message(uint64(b.Sender), delivered))
}

// deliver takes the application a step further through the log.
func (r *replica) deliver() {
	if !r.deliverer.mayDeliver() {
		return
	}
	if err := r.deliverer.deliverSome(); err != nil {
		r.port.Fail(err)
		return
	}
	if r.deliverer.unreported >= reportEvery {
		r.deliverer.unreported = 0
		r.report()
	}
	r.saver.startIfDue()
}
