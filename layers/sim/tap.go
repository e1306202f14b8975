package sim

import (
	"hash/crc32"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A digest stands for a message's bytes. The checks are sharpest if no two
// messages of a sender are the same.
type digest struct{ size, sum uint32 }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func digestOf(msg stack.Message) digest {
	headers, payload := msg.Split(nil)
	return digest{uint32(msg.Len()), crc32.Update(crc32.Checksum(headers, castagnoli), castagnoli, payload)}
}

// tapState is what a process's taps remember.
type tapState struct {
	// Casts.
	castView  viewKey
	delivered castLog
	castsSeen map[view.ID]int // how far into each sender's casts its deliveries are

	causal    bool
	firstView uint64 // of its group

	// Broadcasts.
	ordering   bool
	orderSelf  view.ID
	orderGroup view.GroupID
	line       *line
	position   uint64
	divergence string // why line is private to this process, if it is
}

// A tap is a local layer that watches events pass.
type tap struct {
	m      *Member
	spec   stack.Spec
	attach func(p *stack.Port)
	onView func(view.Installed)
	onLoss func()
}

// CastTap returns a layer that checks views and casts. Its place is right above
// the layer that provides [layers.ViewSynchrony].
func (m *Member) CastTap() stack.Layer {
	return &tap{
		m:    m,
		spec: stack.Spec{Name: "cast tap", Local: true, Needs: []stack.Guarantee{layers.ViewSynchrony}},
		attach: func(p *stack.Port) {
			stack.OnDown(p, func(c layers.Cast) { m.noteCast(c); stack.Down(p, c) })
			stack.OnUp(p, func(d layers.Deliver) { m.checkCast(d); stack.Up(p, d) })
		},
		onView: m.checkCut,
		onLoss: func() { m.castView = viewKey{} },
	}
}

// CausalTap returns a layer that checks all that [Member.CastTap] does, and causal
// order. It stands in place of that, right above the layer that provides
// [layers.CausalOrder].
func (m *Member) CausalTap() stack.Layer {
	m.causal = true
	return m.CastTap()
}

// OrderTap returns a layer that checks views and broadcasts. Its place is right
// above the layer that provides [totalorder.StateTransfer].
func (m *Member) OrderTap() stack.Layer {
	m.ordering = true
	return &tap{
		m:    m,
		spec: stack.Spec{Name: "order tap", Local: true, Needs: []stack.Guarantee{totalorder.Order, totalorder.StateTransfer}},
		attach: func(p *stack.Port) {
			stack.OnDown(p, func(b totalorder.Broadcast) { m.noteBroadcast(b); stack.Down(p, b) })
			stack.OnUp(p, func(d totalorder.Deliver) { m.checkDelivery(d); stack.Up(p, d) })
			stack.OnUp(p, func(r totalorder.Restore) { m.checkRestore(r); stack.Up(p, r) })
			stack.OnUp(p, func(r totalorder.Resumed) { m.checkResumption(r); stack.Up(p, r) })
			stack.OnDown(p, func(s totalorder.Snapshot) { m.noteSnapshot(s); stack.Down(p, s) })
		},
		onView: m.followLine,
		onLoss: func() { m.orderSelf = 0 },
	}
}

func (t *tap) Spec() stack.Spec { return t.spec }

func (t *tap) Attach(p *stack.Port) error {
	m, first := t.m, t.m.port == nil
	t.attach(p)
	stack.OnUp(p, func(e view.Installed) {
		if first {
			m.checkView(e.View, e.Self.ID)
			m.View, m.ID, m.lastGroup = e.View, e.Self.ID, e.View.Group
			m.noteIncarnation(e)
		}
		t.onView(e)
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Excluded) {
		if first {
			m.checkExclusion(e.View)
			m.View = view.View{}
		}
		t.onLoss()
		stack.Up(p, e)
	})
	if first {
		m.port = p
		stack.OnUp(p, func(w membership.Witnesses) { m.witnesses = w.Members })
		stack.OnUp(p, m.noteVoters)
		stack.OnUp(p, func(s view.Status) { m.Status = s; stack.Up(p, s) })
		stack.OnUp(p, func(f view.Forced) { m.forced = &f; stack.Up(p, f) })
		stack.OnUp(p, func(f view.Forgotten) { m.forgotten = &f; stack.Up(p, f) })
	}
	return nil
}
