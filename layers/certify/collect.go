package certify

import (
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// collectEvery is how often the leader considers a new horizon.
const collectEvery = 200 * time.Millisecond

// A collector reports this member's oldest transaction to the leader. On the leader, it gathers the
// reports and proposes a new horizon.
type collector struct {
	port    *stack.Port
	history *transaction.History // the collector only reads it

	self    view.ID
	view    view.View
	serving bool

	// These are used on the leader.
	oldest   map[view.ID]uint64 // each member's latest report in this view
	proposed uint64             // the horizon that this process last proposed
}

func (c *collector) attach(p *stack.Port, history *transaction.History) {
	c.port = p
	c.history = history
	timer := p.NewTimer(c.propose)
	p.OnStart(func() error {
		timer.Every(collectEvery)
		return nil
	})
	stack.OnUp(p, c.onInstalled)
	stack.OnUp(p, c.onStatus)
	stack.OnDown(p, func(s stack.Shutdown) {
		timer.Stop()
		stack.Down(p, s)
	})
	stack.OnDown(p, c.onOldest)
	codec.PassSends(p)
	stack.OnUp(p, c.onReceive)
}

// reset runs when the process is excluded.
func (c *collector) reset() { *c = collector{port: c.port, history: c.history} }

func (c *collector) onInstalled(e view.Installed) {
	c.self = e.Self.ID
	c.view = e.View
	c.oldest = map[view.ID]uint64{}
	stack.Up(c.port, e)
}

func (c *collector) onStatus(s view.Status) {
	c.serving = s.State == view.Serving
	stack.Up(c.port, s)
}

func (c *collector) onOldest(o transaction.Oldest) {
	if c.view.IsMember(c.self) {
		stack.Down(c.port, layers.Send{To: c.view.Leader().ID, Msg: codec.Header(kindOldest, o.Position)})
	}
}

func (c *collector) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(c.port, r)
		return
	}
	position, ok := r.Msg.Pop()
	if ok && kind == kindOldest && c.view.IsMember(r.From) {
		c.oldest[r.From] = position
	}
}

func (c *collector) leads() bool {
	return c.serving && c.view.IsMember(c.self) && c.view.Leader().ID == c.self
}

// propose sends a new horizon through the order, if there is one.
func (c *collector) propose() {
	proposalUnderWay := c.proposed > c.history.Horizon()
	if !c.leads() || proposalUnderWay {
		return
	}
	horizon := c.safeHorizon()
	if horizon > c.history.Horizon() {
		c.port.Log().Debug("collecting", "horizon", horizon, "event", logevent.CertifyCollecting)
		c.proposed = horizon
		stack.Down(c.port, layers.Update{Msg: codec.Header(kindCollect, horizon)})
	}
}

// safeHorizon returns the latest position that no open transaction began before. It is zero until
// every member has reported.
func (c *collector) safeHorizon() uint64 {
	horizon := c.history.Position()
	for _, m := range c.view.Members {
		horizon = min(horizon, c.oldest[m.ID])
	}
	return horizon
}
