package raft

import (
	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type metrics struct {
	membership.Metrics
	deliveries, leaderChanges, snapshots *stack.Counter
}

// describeBounds tells the port of the layer's buffers, so that the simulator can check them.
func describeBounds(p *stack.Port, r *replica) {
	p.Bound("bytes of own broadcasts", batch.MaxCost, func() int { return r.submitter.outbox.Cost() })
	p.Bound("bytes of log beyond the snapshot's size", 3*fullLog, func() int { return max(0, r.store.logExcess()) })
	p.Bound("peers", maxPeers, func() int { return len(r.cluster.peers.all) })
}

func newMetrics(p *stack.Port, r *replica) metrics {
	currentView := func() view.View { return r.session.view }
	m := metrics{
		Metrics:       membership.Measure(p, &r.status.announcer, currentView, r.lags.bytesOf),
		deliveries:    batch.NewDeliveries(p),
		leaderChanges: p.NewCounter("leader_changes_total", "Times that this process has learnt of a leader."),
		snapshots:     p.NewCounter("snapshots_total", "Snapshots that this process has stored."),
	}
	p.Gauge("snapshot_bytes", "The size of the stored snapshot.", func() float64 {
		return float64(r.store.meta.Snapshot.Bytes)
	})
	p.Gauge("log_bytes", "The size of the log in memory.", func() float64 { return float64(r.store.log.cost()) })
	p.Gauge("voters", "Servers that have a vote.", func() float64 { return float64(r.cluster.config.voters()) })
	return m
}
