package stack

import (
	"fmt"
	"math/bits"
	"reflect"
)

type direction int

const (
	up direction = iota
	down
)

// OnUp subscribes the layer to events of type E that travel up. It may be
// called only in Attach, once for each type.
func OnUp[E any](p *Port, handler func(E)) { subscribe(p, up, handler) }

// OnDown subscribes the layer to events of type E that travel down. It may be
// called only in Attach, once for each type.
func OnDown[E any](p *Port, handler func(E)) { subscribe(p, down, handler) }

// Subscribers returns the names of the layers above that subscribe to events of type E that
// travel up, the lowest first. It may not be called in Attach, which those layers have yet to run.
func Subscribers[E any](p *Port) []string {
	if !p.stack.attached {
		panic("asked for subscribers in Attach; do that in OnStart")
	}
	var names []string
	for _, above := range p.stack.ports[p.index+1:] {
		if above.handlers[up][reflect.TypeFor[E]()] != nil {
			names = append(names, above.name)
		}
	}
	return names
}

// Up sends e to the nearest layer above that subscribes to E. The event is
// handled after the current handler has returned.
func Up[E any](p *Port, e E) { emit(p, up, e) }

// Down sends e to the nearest layer below that subscribes to E. The event is
// handled after the current handler has returned.
func Down[E any](p *Port, e E) { emit(p, down, e) }

// EchoUp sends e to the top of the stack and back. No layer handles e on the way up; on the way
// down it is an ordinary event. When it returns, the layers above have handled every event that
// this layer sent up before it, and have had the chance to fill in e or to hold it back.
func EchoUp[E any](p *Port, e E) { emit(p, up, echo[E]{e}) }

// EchoDown sends e to the bottom of the stack and back. It is the mirror of [EchoUp].
func EchoDown[E any](p *Port, e E) { emit(p, down, echo[E]{e}) }

// WatchEchoUp shows the layer each event of type E that passes it on the way up in an [EchoUp],
// in order with the other events from below. The echo then goes on by itself. A layer needs this to
// learn the echo's place among those events, if a layer above may hold it back on its way down.
// WatchEchoUp may be called only in Attach, once for each type.
func WatchEchoUp[E any](p *Port, watch func(E)) {
	subscribe(p, up, func(e echo[E]) {
		watch(e.event)
		emit(p, up, e)
	})
}

// An echo wraps an event on its way to the end of the stack, so that its subscribers do not get it.
type echo[E any] struct{ event E }

// anyEcho lets a route recognise an echo without knowing what it carries.
type anyEcho interface{ sendBack(end *Port, d direction) }

func (e echo[E]) sendBack(end *Port, d direction) { emit(end, d, e.event) }

func subscribe[E any](p *Port, d direction, handler func(E)) {
	t := reflect.TypeFor[E]()
	if p.stack.attached {
		panic(fmt.Sprintf("subscribed to %v outside Attach", t))
	}
	if _, twice := p.handlers[d][t]; twice {
		panic(fmt.Sprintf("subscribed to %v twice in one direction", t))
	}
	p.handlers[d][t] = handler
}

// A route leads from one port to the next subscriber of one event type. It
// queues events by value, so that they are never boxed.
type route[E any] struct {
	to      *Port
	handler func(E) // nil if nobody subscribes
	events  fifo[E]
}

// A dispatcher runs one handler, and can name it in a [PanicError].
type dispatcher interface {
	dispatch()
	describe() (layer, event string)
}

func (r *route[E]) dispatch() { r.handler(r.events.pop()) }

func (r *route[E]) describe() (layer, event string) {
	return r.to.name, reflect.TypeFor[E]().String()
}

// An outbox holds what one port has emitted in one direction, in order.
type outbox struct {
	routes []dispatcher // one for each type emitted so far
	order  fifo[dispatcher]
	sent   uint64
}

// emit queues e on the route for its type, which it computes on first use.
func emit[E any](p *Port, d direction, e E) {
	box := &p.out[d]
	box.sent++
	var r *route[E]
	var untyped dispatcher // r as the outbox holds it, which saves a conversion for each event
	for _, untyped = range box.routes {
		r, _ = untyped.(*route[E])
		if r != nil {
			break
		}
	}
	if r == nil {
		r = newRoute[E](p, d)
		untyped = r
		box.routes = append(box.routes, untyped)
	}
	if r.handler == nil {
		return
	}
	r.events.push(e)
	box.order.push(untyped)
	p.stack.pending[d] |= 1 << p.index
}

func newRoute[E any](from *Port, d direction) *route[E] {
	s := from.stack
	if !s.attached {
		panic("emitted an event in Attach; do that in OnStart")
	}
	step := 1
	end, back := s.top(), down // where an echo turns round, and its direction from there
	if d == down {
		step = -1
		end, back = s.bottom(), up
	}
	for i := from.index + step; i >= 0 && i < len(s.ports); i += step {
		if h, ok := s.ports[i].handlers[d][reflect.TypeFor[E]()]; ok {
			return &route[E]{to: s.ports[i], handler: h.(func(E))}
		}
	}
	var zero E
	if _, isEcho := any(zero).(anyEcho); isEcho {
		return &route[E]{to: end, handler: func(e E) { any(e).(anyEcho).sendBack(end, back) }}
	}
	return &route[E]{}
}

// drain runs handlers until no event is left.
//
// It always serves the outbox that is furthest along its direction: the lowest one for events
// that travel down, and the highest for those that travel up. An event therefore leaves a layer
// only when the layer's earlier events have gone as far as they will go, so it cannot overtake
// them by skipping layers.
func (s *Stack) drain() {
	for s.failure == nil {
		var d direction
		var i int
		switch {
		case s.pending[down] != 0:
			d, i = down, bits.TrailingZeros64(s.pending[down])
		case s.pending[up] != 0:
			d, i = up, bits.Len64(s.pending[up])-1
		default:
			return
		}
		order := &s.ports[i].out[d].order
		s.running = order.pop()
		if order.empty() {
			s.pending[d] &^= 1 << i
		}
		s.running.dispatch()
	}
}

// keepEvents is the most storage that an empty fifo holds on to after a burst.
const keepEvents = 32 << 10

// fifo is a queue that reuses its storage whenever it runs empty, which in the
// kernel is at the end of every drain.
type fifo[T any] struct {
	items []T
	head  int
}

func (q *fifo[T]) empty() bool { return len(q.items) == 0 }

func (q *fifo[T]) push(v T) { q.items = append(q.items, v) }

func (q *fifo[T]) pop() T {
	var zero T
	v := q.items[q.head]
	q.items[q.head] = zero
	q.head++
	if q.head == len(q.items) {
		q.items, q.head = q.items[:0], 0
		if cap(q.items) > keepEvents {
			q.items = nil
		}
	}
	return v
}
