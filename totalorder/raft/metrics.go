package raft

import (
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type metrics struct {
	membership.Metrics
	deliveries, terms, snapshots *stack.Counter
	lags                         []lag // as the leader last told
}

// A lag is how many bytes of the leader's log an incarnation has not delivered.
type lag struct {
	Of    view.ID
	Bytes int
}

func (l *layer) measure(p *stack.Port) {
	m := &l.metrics
	m.Metrics = membership.Measure(p, &l.reporter, func() view.View { return l.session.view }, func(id view.ID) int {
		if i := slices.IndexFunc(m.lags, func(g lag) bool { return g.Of == id }); i >= 0 {
			return m.lags[i].Bytes
		}
		return 0
	})
	m.deliveries = batch.NewDeliveries(p)
	m.terms = p.NewCounter("leader_changes_total", "Times that this process has learnt of a leader.")
	m.snapshots = p.NewCounter("snapshots_total", "Snapshots that this process has stored.")
	p.Gauge("snapshot_bytes", "The size of the stored snapshot.", func() float64 { return float64(l.head.Snapshot.Bytes) })
	p.Gauge("log_bytes", "The size of the log in memory.", func() float64 { return float64(l.log.costAfter(0)) })
	p.Gauge("voters", "Servers that have a vote.", func() float64 { return float64(l.roster.voters()) })
}

// shareLags runs on the leader. It repeats itself while anyone lags, since a
// datagram may be lost.
func (l *layer) shareLags() {
	if l.ticks%l.timeouts.Ticks(membership.LagEvery) != 0 {
		return
	}
	var lags []lag
	for _, s := range l.roster.Servers {
		if bytes := l.log.costAfter(l.lead.reportOf(&s).Delivered); s.Incarnation != 0 && bytes > 0 {
			lags = append(lags, lag{s.Incarnation, bytes})
		}
	}
	if len(lags)+len(l.metrics.lags) == 0 && l.ticks%(10*l.timeouts.Ticks(membership.LagEvery)) != 0 {
		return
	}
	l.metrics.lags = lags
	for _, s := range l.roster.Servers {
		if s.Incarnation != 0 && s.Identity != l.identity {
			l.send(s.Identity, kindLags, codec.Encode(lags))
		}
	}
}

func (l *layer) onLags(from *peer, msg stack.Message) {
	if lags, err := codec.Decode[[]lag](msg); err == nil && from.identity == l.leader {
		l.metrics.lags = lags
	}
}
