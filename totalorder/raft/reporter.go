package raft

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
)

// reportTicks is the longest that a follower goes without reporting to its leader.
const reportTicks = 3

// A reporter writes this process's reports, and sends them to the leader.
type reporter struct {
	*environment
	store     *store
	cluster   *cluster
	network   *network
	node      *node
	submitter *submitter
	session   *session
	deliverer *deliverer
	saver     *saver
	admission *admission
	forgetter *forgetter

	last   report
	lastAt int
}

// isStuck reports whether this process holds the group back.
func (r *reporter) isStuck() bool {
	return r.isApplicationStuck() || r.store.disk.health.holdsGroupBack()
}

func (r *reporter) isApplicationStuck() bool {
	return r.session.holds.Ticks >= r.timeouts.Stuck || r.saver.isOverdue()
}

// compose returns the report of this moment.
func (r *reporter) compose() report {
	health := &r.store.disk.health
	now := report{
		From:      r.self.member,
		requests:  r.requests(),
		Delivered: r.deliverer.delivered(),
		SlowDisk:  health.slowness(),
		Stalled:   health.isStalled() || r.isApplicationStuck(),
	}
	if r.self.admitted {
		now.Suspects = slices.Clone(r.cluster.suspected)
	}
	if r.self.supportedLevel > level.First {
		now.Unreached = r.cluster.unreachedVoters()
	}
	return now
}

func (r *reporter) requests() requests {
	now := requests{
		Join:     !r.cluster.isListed() && !r.cluster.isVoter(),
		Stuck:    r.isStuck(),
		LogFull:  r.store.isLogFull(),
		Forget:   r.forgetter.target,
		Supports: level.Announce(r.self.supportedLevel),
	}
	if !r.store.isProvisional() {
		now.Stored = level.Announce(r.store.syncedLevel)
	}
	if r.self.admitted {
		now.CaughtUp = r.deliverer.hasCaughtUp
		now.Leaving = r.self.leaving && r.submitter.isIdle()
	} else if r.admission.obstacle() == "" {
		now.Enter = r.cluster.config.Version
	}
	return now
}

// isNews reports whether the leader should have a report without waiting for the next heartbeat.
func (r *reporter) isNews(now *report) bool {
	return now.From != r.last.From || now.requests != r.last.requests
}

func (r *reporter) isOverdue() bool { return r.since(r.lastAt) >= reportTicks }

// noteGiven records that the leader is being given a report.
func (r *reporter) noteGiven(now *report) {
	if now.LogFull && !r.last.LogFull {
		r.port.Log().Warn("the log is full, and waits for a snapshot",
			"bytes", r.store.log.cost(), "in_view", r.self.admitted, "event", logevent.RaftLogFull)
	}
	r.last = *now
	r.lastAt = r.now
}

// send sends a report to a leader on another server, if one is known.
func (r *reporter) send(now *report) {
	leader := r.node.leader
	if h := r.cluster.bestInformed(); leader == 0 && h != nil {
		leader = h.Leader // which sends no heartbeats to a server that it does not list
	}
	hasNothingToAsk := r.cluster.removed || r.self.leaving && !r.cluster.isListed()
	if leader != 0 && !hasNothingToAsk {
		r.network.send(leader, kindReport, codec.Encode(now))
	}
}
