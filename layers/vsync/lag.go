package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Lags are for operators only. A sender knows how many bytes of its own casts each
// process has not acknowledged, and everyone adds up what the senders say.

func (l *layer) measure(p *stack.Port) {
	current := func() view.View {
		if l.cur == nil {
			return view.View{}
		}
		return l.cur.View
	}
	l.metrics = membership.Measure(p, &l.reporter, current, func(id view.ID) (bytes int) {
		for _, sender := range l.cur.peers {
			if sender.lags != nil {
				bytes += sender.lags[l.cur.byID[id].index]
			}
		}
		return bytes
	})
}

func (l *layer) shareLags() {
	e := l.cur
	if l.ticks%l.timeouts.Ticks(membership.LagEvery) != 0 {
		return
	}
	var lags []int // nil if nobody lags
	for i, p := range e.peers {
		for seq := max(p.acked, e.me.trimmed); seq < e.me.held(); seq++ {
			if lags == nil {
				lags = make([]int, len(e.peers))
			}
			lags[i] += codec.Cost(e.me.log.At(int(seq - e.me.trimmed)))
		}
	}
	if !slices.Equal(lags, e.me.lags) {
		e.me.lags = lags
		msg := codec.Encode(lags)
		for _, p := range e.peers {
			if p != e.me {
				l.send(p, kindLags, msg)
			}
		}
	}
}

func (l *layer) onLags(from *peer, lags []int) {
	if lags == nil || len(lags) == len(l.cur.peers) {
		from.lags = lags
	}
}
