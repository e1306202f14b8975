// Package hlc keeps a hybrid logical clock, whose stamp goes with every message.
//
// It needs [layers.Mesh] and provides [layers.HybridTime].
//
// A process whose own clock is well behind a peer's adds the difference to its clock from then on.
// The group's stamps therefore advance at the pace of real time, even if they are far from the true date.
// So they still say which of two writes came later when a partition keeps the writers apart.
//
// For example, b's clock is an hour behind a's. After one message from a, b adds an hour to every
// reading. If the two are then cut off, and b writes a minute after a, b's write has the later stamp.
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
	// maxStamp, in the year 2262, leaves room to count on from any stamp that a broken clock sends.
	maxStamp = math.MaxInt64
)

type layer struct {
	port   *stack.Port
	offset uint64 // what this process adds to its own clock
	last   uint64 // the highest stamp that it has given or seen
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "hlc",
		Needs:    []stack.Guarantee{layers.Mesh},
		Provides: []stack.Guarantee{layers.HybridTime},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	p.OnStart(func() error {
		stack.Up(p, layers.Clocked{Clock: l})
		return nil
	})
	stack.OnDown(p, func(e layers.Send) {
		e.Msg.Push(l.Now())
		stack.Down(p, e)
	})
	stack.OnUp(p, func(e layers.Receive) {
		stamp, ok := e.Msg.Pop()
		if ok {
			l.Witness(stamp)
			stack.Up(p, e)
		}
	})
	p.Gauge("clock_behind_seconds", "How far this machine's clock is behind the fastest that the group has had.",
		func() float64 { return time.Duration(l.offset).Seconds() })
	return nil
}

// Now implements [layers.Clock].
func (l *layer) Now() uint64 {
	l.advance()
	return l.last
}

// Take implements [layers.Clock].
func (l *layer) Take(n int) uint64 {
	l.advance()
	first := l.last + 1
	l.last += uint64(n)
	return first
}

// Witness implements [layers.Clock].
func (l *layer) Witness(stamp uint64) {
	l.last = max(l.last, min(stamp, maxStamp))
	l.advance()
}

// advance brings the last stamp up to the physical clock or, if that is well behind, the physical clock
// up to the last stamp.
func (l *layer) advance() {
	physical := uint64(max(l.port.Now().UnixNano(), 1)) + l.offset
	if l.last > physical+slack {
		l.offset += l.last - physical
	}
	l.last = max(l.last, physical)
}
