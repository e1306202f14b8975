package raft

import (
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// newIncarnation gives the process a new ID, outside the view.
func (r *replica) newIncarnation() {
	r.self.member.ID = view.ID(r.randomID())
	r.self.admitted = false
	r.submitter.reset()
	r.session.reset()
	r.deliverer.reset()
	r.loader.abandon()
	r.cluster.suspected = nil
	r.cluster.announcePeers()
}

// onConfiguration makes a committed configuration the process's own.
func (r *replica) onConfiguration(next configuration) {
	r.cluster.setConfig(next)
	r.cluster.announcePeers()
	r.cluster.announceVoters()
	r.tasks.review.Schedule()
	r.tasks.submit.Schedule()

	isInView := next.hasIncarnation(r.self.member.ID)
	switch {
	case isInView && !r.self.admitted:
		r.enterView()
	case !isInView && r.self.admitted:
		r.endIncarnation(&next)
	case !isInView:
		r.greetView()
	}
}

// enterView starts the incarnation as a joiner, from the stored snapshot.
func (r *replica) enterView() {
	r.self.admitted = true
	r.self.everAdmitted = true
	r.admission.backoff.Admitted(r.now)
	r.session.install(r.cluster.config.view())
	stack.EchoUp(r.port, view.CaughtUp{Self: r.self.member.ID})

	stored := &r.store.meta.Snapshot
	if stored.hasFile() {
		r.loader.start()
		return
	}
	// This is the snapshot that the group began with, so the application is still as new. Its state is
	// stored first, since a later incarnation must be able to return to it.
	r.saver.start(&stored.checkpoint)
}

// greetView greets, without waiting for a tick, those in the view whose answer this process needs
// before it may ask to enter.
func (r *replica) greetView() {
	isLatest := r.node.applied == r.store.hard.commit
	if !isLatest {
		return
	}
	for _, s := range r.cluster.config.Servers {
		if s.inView() && r.cluster.outOfReach(&s) {
			r.greeter.greet(s.Addr)
		}
	}
}

// endIncarnation begins the next one, because the group has gone on to a later configuration.
func (r *replica) endIncarnation(later *configuration) {
	wasAdmitted := r.self.admitted
	r.saver.abandon()
	r.newIncarnation()
	r.tasks.review.Schedule()
	if !wasAdmitted {
		return
	}
	if !r.self.leaving && later.lists(r.self.server) {
		r.port.Log().Warn("excluded from the view; will rejoin", "view", later.view(), "event", logevent.RaftExcluded)
	}
	r.session.holds = membership.Holds{}
	r.metrics.Exclusions.Add(1)
	r.admission.backoff.Excluded(r.now, &r.timeouts)
	stack.Up(r.port, view.Excluded{View: later.view()})
	r.submitter.checkWindow()
	r.status.update("")
	r.greeter.greetAround()
}

// onSnapshotAccepted installs the copied snapshot in place of all that the server had.
func (r *replica) onSnapshotAccepted() {
	copied := r.receiver.take()
	r.port.Log().Debug("installing a copied snapshot",
		"index", copied.At.Index, "event", logevent.RaftInstallingSnapshot)
	r.endIncarnation(&copied.Config)
	r.node.applied = copied.At.Index
	r.cluster.configAt = copied.At
	groupLevel := max(r.cluster.latestConfig().level(), copied.Config.level())
	r.store.install(copied, groupLevel, func() { r.cluster.markStored(copied.Config) })
	r.onConfiguration(copied.Config)
}
