package fragment

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	self  view.ID = 1
	other view.ID = 2
)

// An end stands for all the layers on one side of the layer under test, and keeps what reaches it.
type end struct {
	spec      stack.Spec
	subscribe func(e *end)
	port      *stack.Port

	messages   []stack.Message // of every kind
	snapshots  []totalorder.Snapshot
	restores   []totalorder.Restore
	congestion []bool
}

func (e *end) Spec() stack.Spec { return e.spec }

func (e *end) Attach(p *stack.Port) error {
	e.port = p
	e.subscribe(e)
	return nil
}

func (e *end) keep(msg stack.Message) { e.messages = append(e.messages, msg) }

func subscribeBelow(e *end) {
	stack.OnDown(e.port, func(c layers.Cast) { e.keep(c.Msg) })
	stack.OnDown(e.port, func(b totalorder.Broadcast) { e.keep(b.Msg) })
	stack.OnDown(e.port, func(s layers.Send) { e.keep(s.Msg) })
	stack.OnDown(e.port, func(s totalorder.Snapshot) { e.snapshots = append(e.snapshots, s) })
}

func subscribeAbove(e *end) {
	stack.OnUp(e.port, func(d layers.Deliver) { e.keep(d.Msg) })
	stack.OnUp(e.port, func(d totalorder.Deliver) { e.keep(d.Msg) })
	stack.OnUp(e.port, func(r layers.Receive) { e.keep(r.Msg) })
	stack.OnUp(e.port, func(r totalorder.Restore) { e.restores = append(e.restores, r) })
	stack.OnUp(e.port, func(c layers.Congestion) { e.congestion = append(e.congestion, c.Full) })
	stack.OnDown(e.port, func(s totalorder.Snapshot) { e.snapshots = append(e.snapshots, s) })
}

// A harness is the layer alone, as a member of a view of two.
type harness struct {
	below, above *end
	stack        *stack.Stack
	driver       *stack.Driver
}

var epoch = time.Unix(1000, 0)

func newHarness(t *testing.T) *harness {
	t.Helper()
	provided := []stack.Guarantee{layers.Views, layers.ViewSynchrony, totalorder.Order}
	h := &harness{
		below: &end{spec: stack.Spec{Provides: provided}, subscribe: subscribeBelow},
		above: &end{subscribe: subscribeAbove},
	}
	var err error
	h.stack, err = stack.New(h.below, New(), h.above)
	require.NoError(t, err)
	h.driver, err = h.stack.Drive(epoch)
	require.NoError(t, err)
	t.Cleanup(h.driver.Close)
	up(h, view.Installed{
		View: view.View{Group: 1, Number: 1, Members: []view.Member{{ID: self}, {ID: other}}},
		Self: view.Member{ID: self},
	})
	return h
}

func (h *harness) turn() { h.driver.Turn(epoch) }

// up gives the layer an event from below, and one turn.
func up[E any](h *harness, e E) {
	stack.Up(h.below.port, e)
	h.turn()
}

// down gives the layer an event from above, and one turn.
func down[E any](h *harness, e E) {
	stack.Down(h.above.port, e)
	h.turn()
}

// A way is one kind of message, which goes to the other process and comes from it.
type way struct {
	name   string
	send   func(*harness, stack.Message)
	arrive func(*harness, stack.Message)
}

var (
	byCast = way{
		name:   "cast",
		send:   func(h *harness, msg stack.Message) { down(h, layers.Cast{Msg: msg}) },
		arrive: func(h *harness, msg stack.Message) { up(h, layers.Deliver{From: other, Msg: msg}) },
	}
	byBroadcast = way{
		name:   "broadcast",
		send:   func(h *harness, msg stack.Message) { down(h, totalorder.Broadcast{Msg: msg}) },
		arrive: func(h *harness, msg stack.Message) { up(h, totalorder.Deliver{From: other, Msg: msg}) },
	}
	bySend = way{
		name:   "send",
		send:   func(h *harness, msg stack.Message) { down(h, layers.Send{To: other, Msg: msg}) },
		arrive: func(h *harness, msg stack.Message) { up(h, layers.Receive{From: other, Msg: msg}) },
	}
	ways = []way{byCast, byBroadcast, bySend}
)

func randomMessage(size int) stack.Message {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // documented never to fail
	return stack.NewMessage(data)
}

func fragmentsOf(msg stack.Message) []stack.Message {
	var all []stack.Message
	for offset := 0; offset < msg.Len(); offset += fragmentSize {
		all = append(all, cut(&msg, offset).message())
	}
	return all
}
