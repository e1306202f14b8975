// Package hlc keeps a hybrid logical clock, whose stamp goes with every message.
//
// It needs [layers.Mesh] and provides [layers.HybridTime].
//
// A process whose own clock is well behind a peer's adds the difference from then on. The
// group's stamps thus advance at the pace of real time even where they have nothing to do
// with its date, and still say which write came later across a partition.
package hlc

import (
	"math"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// slack is how far ahead a stamp may be before the difference is added. A stack's clock
	// stands still during a turn, so without it busy peers would push each other on for ever.
	slack = uint64(50 * time.Millisecond)
	// maxStamp, in the year 2262, leaves room to count on whatever a broken clock says.
	maxStamp = math.MaxInt64
)

type layer struct {
	port         *stack.Port
	offset, last uint64
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "hlc", Needs: []stack.Guarantee{layers.Mesh}, Provides: []stack.Guarantee{layers.HybridTime}}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	p.OnStart(func() error { stack.Up(p, layers.Clocked{Clock: l}); return nil })
	stack.OnDown(p, func(e layers.Send) {
		e.Msg.Push(l.Now())
		stack.Down(p, e)
	})
	stack.OnUp(p, func(e layers.Receive) {
		if stamp, ok := e.Msg.Pop(); ok {
			l.Witness(stamp)
			stack.Up(p, e)
		}
	})
	p.Gauge("clock_behind_seconds", "How far this machine's clock is behind the fastest that the group has had.",
		func() float64 { return time.Duration(l.offset).Seconds() })
	return nil
}

func (l *layer) Now() uint64 {
	now := uint64(max(l.port.Now().UnixNano(), 1)) + l.offset
	if l.last > now+slack {
		l.offset += l.last - now
	}
	l.last = max(l.last, now)
	return l.last
}

func (l *layer) Take(n int) uint64 {
	first := l.Now() + 1
	l.last += uint64(n)
	return first
}

func (l *layer) Witness(stamp uint64) {
	l.last = max(l.last, min(stamp, maxStamp))
	l.Now()
}
