// Package control is an operator's handle on a running stack: it shows the
// process's state and view, forces a group that has lost its majority, retires
// servers, and takes snapshots.
//
// It needs [layers.Membership]. It is a local layer that disturbs no other, so it
// can stand anywhere above the membership layer.
package control

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

var errDetached = errors.New("the panel is in no stack; pass it to stack.New")

// Status is how a process stands in its group.
type Status struct {
	view.Status
	// View is zero while the process is in none. Over a mesh it is the servers in reach, by
	// name, and its number counts their changes.
	View view.View
	// Transfer is the state on its way in. It is zero if there is none.
	Transfer view.Transfer
	// Figures are the latest of each name. Nobody may change the slice.
	Figures []view.Figure
}

// maxChanges bounds the views that a panel remembers.
const maxChanges = 12

// A Change is a view, and when this process installed it.
type Change struct {
	At   time.Time
	View view.View
}

// A Panel is the layer. Its methods are safe for concurrent use, except Spec
// and Attach, which are for the stack.
type Panel struct {
	port *stack.Port

	// These belong to the stack's goroutine.
	forcing, forgetting request[error]
	capturing           request[*Snapshot]
	transferLogged      time.Time
	snapshots           []*Snapshot

	mu      sync.Mutex
	status  Status
	changes []Change
	changed chan struct{}
}

// New returns the layer.
func New() *Panel { return &Panel{changed: make(chan struct{})} }

// Spec implements [stack.Declarer].
func (*Panel) Spec() stack.Spec {
	return stack.Spec{Name: "control", Needs: []stack.Guarantee{layers.Membership}, Local: true}
}

// Attach implements [stack.Layer].
func (c *Panel) Attach(p *stack.Port) error {
	c.port = p
	p.OnStop(func() {
		for _, s := range c.snapshots {
			chunk.Close(s.state)
		}
		c.update(func(s *Status) { s.View, s.State, s.Reason = view.View{}, view.Joining, p.Err().Error() })
	})
	stack.OnUp(p, func(e view.Status) {
		c.update(func(s *Status) { s.Status = e })
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Installed) {
		c.install(e.View)
		stack.Up(p, e)
	})
	stack.OnUp(p, c.onReach)
	stack.OnUp(p, func(e view.Excluded) {
		c.update(func(s *Status) { s.View, s.State, s.Transfer = view.View{}, view.Joining, view.Transfer{} })
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Forced) {
		c.forcing.answer(e.Err)
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Forgotten) {
		c.forgetting.answer(e.Err)
		stack.Up(p, e)
	})
	stack.OnUp(p, c.onTransfer)
	stack.OnUp(p, c.onFigure)
	stack.OnDown(p, c.onSnapshot)
	p.Gauge("transfer_bytes", "How much of the group's state has come in, while it is coming.", func() float64 { return float64(c.Status().Transfer.Bytes) })
	return nil
}

func (c *Panel) install(v view.View) {
	c.update(func(s *Status) {
		s.View, c.changes = v, append(c.changes[max(0, len(c.changes)+1-maxChanges):], Change{c.port.Now(), v})
	})
}

func (c *Panel) onReach(e layers.Reach) {
	stack.Up(c.port, e)
	was := c.Status().View
	v := view.View{Group: e.Group, Number: was.Number + 1, Members: []view.Member{e.Self.Member}, Settings: e.Settings}
	v.Level = e.Level
	for _, peer := range e.Others {
		v.Members = append(v.Members, peer.Member)
	}
	slices.SortFunc(v.Members, func(a, b view.Member) int { return cmp.Compare(a.Name, b.Name) })
	switch {
	case e.Pending:
	case !slices.Equal(v.Members, was.Members):
		c.install(v)
	case v.Level != was.Level:
		c.update(func(s *Status) { s.View.Level = v.Level })
	}
}

func (c *Panel) onFigure(f view.Figure) {
	stack.Up(c.port, f)
	c.update(func(s *Status) {
		if i := slices.IndexFunc(s.Figures, func(o view.Figure) bool { return o.Name == f.Name }); i >= 0 {
			s.Figures = slices.Concat(s.Figures[:i], []view.Figure{f}, s.Figures[i+1:])
		} else {
			s.Figures = append(slices.Clip(s.Figures), f)
		}
	})
}

// logEvery is how often a transfer's progress is logged; a shorter one never is.
const logEvery = 2 * time.Second

func (c *Panel) onTransfer(t view.Transfer) {
	stack.Up(c.port, t)
	switch now := c.port.Now(); {
	case t.Done:
		t = view.Transfer{}
	case c.Status().Transfer.Bytes == 0:
		c.transferLogged = now
	case now.Sub(c.transferLogged) >= logEvery:
		c.transferLogged = now
		c.port.Log().Info("receiving the state", "from", cmp.Or(t.From, "its disk"), "bytes", t.Bytes, "of", t.Total)
	}
	c.update(func(s *Status) { s.Transfer = t })
}

func (c *Panel) update(change func(*Status)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.status)
	close(c.changed)
	c.changed = make(chan struct{})
}

// Status returns the present status. It never waits for the group. A stopped
// process is in no view, and its state is [view.Joining].
func (c *Panel) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

// Views returns the latest few views, oldest first.
func (c *Panel) Views() []Change {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.changes)
}

// Await returns the status as soon as ok is true of it. It may miss one that
// does not last. If ctx ends or the stack stops first, it returns the latest
// status and an error.
func (c *Panel) Await(ctx context.Context, ok func(Status) bool) (Status, error) {
	if c.port == nil {
		return Status{}, errDetached
	}
	for {
		select {
		case <-c.port.Stopping():
			return c.Status(), c.port.Err()
		default:
		}
		c.mu.Lock()
		status, changed := c.status, c.changed
		c.mu.Unlock()
		if ok(status) {
			return status, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return status, ctx.Err()
		case <-c.port.Stopping():
		}
	}
}
