package certify

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// collecting is how the members come to a new horizon.
type collecting struct {
	self    view.ID
	view    view.View
	serving bool
	// On the leader, in this view.
	oldest   map[view.ID]uint64
	proposed uint64
}

func (l *layer) attachCollecting(p *stack.Port) {
	timer := p.NewTimer(l.propose)
	p.OnStart(func() error { timer.Every(collectEvery); return nil })
	stack.OnUp(p, func(e view.Installed) {
		l.self, l.view, l.oldest = e.Self.ID, e.View, map[view.ID]uint64{}
		stack.Up(p, e)
	})
	stack.OnUp(p, func(s view.Status) {
		l.serving = s.State == view.Serving
		stack.Up(p, s)
	})
	stack.OnDown(p, func(s stack.Shutdown) {
		timer.Stop()
		stack.Down(p, s)
	})
	stack.OnDown(p, func(o transaction.Oldest) {
		if l.view.IsMember(l.self) {
			stack.Down(p, layers.Send{To: l.view.Leader().ID, Msg: codec.Header(kindOldest, o.Position)})
		}
	})
	codec.PassSends(p)
	stack.OnUp(p, l.onReceive)
}

func (l *layer) onReceive(r layers.Receive) {
	if kind, ok := r.Msg.Pop(); ok && kind == layers.Passing {
		stack.Up(l.port, r)
	} else if position, ok := r.Msg.Pop(); ok && kind == kindOldest && l.view.IsMember(r.From) {
		l.oldest[r.From] = position
	}
}

// propose waits for every member's word, and for its last proposal to have come through.
func (l *layer) propose() {
	if !l.serving || !l.view.IsMember(l.self) || l.view.Leader().ID != l.self || l.proposed > l.history.Horizon() {
		return
	}
	horizon := l.history.Position()
	for _, m := range l.view.Members {
		horizon = min(horizon, l.oldest[m.ID])
	}
	if horizon > l.history.Horizon() {
		l.port.Log().Debug("collecting", "horizon", horizon)
		l.proposed = horizon
		stack.Down(l.port, layers.Update{Msg: codec.Header(kindCollect, horizon)})
	}
}
