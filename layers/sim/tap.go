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
	sum := crc32.Checksum(headers, castagnoli)
	sum = crc32.Update(sum, castagnoli, payload)
	return digest{size: uint32(msg.Len()), sum: sum}
}

// tapState is what a process's taps remember.
type tapState struct {
	// For a CastTap or a CausalTap.
	castView  viewKey
	delivered castLog         // in castView
	castsSeen map[view.ID]int // how far into each sender's casts the process's deliveries are
	causal    bool
	firstView uint64 // the view in which the process entered its group

	// For an OrderTap.
	ordering   bool    // the process has one
	orderSelf  view.ID // zero while the process is in no view
	orderGroup view.GroupID
	sequence   *sequence
	position   uint64 // of its last delivery
	divergence string // why sequence is private to this process, if it is
}

// A tap is a local layer that watches events pass.
type tap struct {
	m          *Member
	spec       stack.Spec
	attach     func(p *stack.Port)
	onView     func(view.Installed)
	onExcluded func()
}

// CastTap returns a layer that checks views and casts. Its place is right above
// the layer that provides [layers.ViewSynchrony].
func (m *Member) CastTap() stack.Layer {
	return &tap{
		m:    m,
		spec: stack.Spec{Name: "cast tap", Local: true, Needs: []stack.Guarantee{layers.ViewSynchrony}},
		attach: func(p *stack.Port) {
			watchDown(p, m.noteCast)
			watchUp(p, m.checkCast)
		},
		onView:     m.enterCastView,
		onExcluded: func() { m.castView = viewKey{} },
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
		m: m,
		spec: stack.Spec{
			Name:  "order tap",
			Local: true,
			Needs: []stack.Guarantee{totalorder.Order, totalorder.StateTransfer},
		},
		attach: func(p *stack.Port) {
			watchDown(p, m.noteBroadcast)
			watchUp(p, m.checkDelivery)
			watchUp(p, m.checkRestore)
			watchUp(p, m.checkResumption)
			watchDown(p, m.noteSnapshot)
		},
		onView:     m.followSequence,
		onExcluded: func() { m.orderSelf = 0 },
	}
}

func (t *tap) Spec() stack.Spec { return t.spec }

func (t *tap) Attach(p *stack.Port) error {
	m := t.m
	first := m.port == nil // the lowest tap of a process also keeps the Member's fields up to date
	t.attach(p)
	watchUp(p, func(e view.Installed) {
		if first {
			m.checkView(e.View, e.Self.ID)
			m.View = e.View
			m.ID = e.Self.ID
			m.lastGroup = e.View.Group
			m.noteIncarnation(e)
		}
		t.onView(e)
	})
	watchUp(p, func(e view.Excluded) {
		if first {
			m.checkExclusion(e.View)
			m.View = view.View{}
		}
		t.onExcluded()
	})
	if first {
		m.port = p
		// These two events are for the simulator alone, and go no further.
		stack.OnUp(p, func(w membership.Witnesses) { m.witnesses = w.Members })
		stack.OnUp(p, m.noteVoters)

		watchUp(p, func(s view.Status) { m.Status = s })
		watchUp(p, func(f view.Forced) { m.forced = &f })
		watchUp(p, func(f view.Forgotten) { m.forgotten = &f })
	}
	return nil
}

// watchUp shows each event of type E that travels up to see, and then passes it on.
func watchUp[E any](p *stack.Port, see func(E)) {
	stack.OnUp(p, func(e E) {
		see(e)
		stack.Up(p, e)
	})
}

// watchDown is watchUp for the events that travel down.
func watchDown[E any](p *stack.Port, see func(E)) {
	stack.OnDown(p, func(e E) {
		see(e)
		stack.Down(p, e)
	})
}
