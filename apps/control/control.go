package control

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

var errDetached = errors.New("the panel is in no stack; pass it to stack.New")

// Status describes a process and its place in the group.
type Status struct {
	view.Status
	// View is zero while the process is in no view. A mesh has no agreed views. There, View lists
	// the servers in reach, sorted by name, and its number counts how often they have changed.
	View view.View
	// Transfer is the progress of a state transfer to this process. It is zero if there is none.
	Transfer view.Transfer
	// Figures has the latest figure of each name. The slice must not be changed.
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
	changed chan struct{} // closed and replaced at each change of status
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
	p.OnStop(c.onStop)
	stack.OnUp(p, func(e view.Status) {
		c.update(func(s *Status) { s.Status = e })
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Installed) {
		c.install(e.View)
		stack.Up(p, e)
	})
	stack.OnUp(p, c.onReach)
	stack.OnUp(p, c.onExcluded)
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
	p.Gauge("transfer_bytes", "How much of the group's state has come in, while it is coming.", func() float64 {
		return float64(c.Status().Transfer.Bytes)
	})
	return nil
}

func (c *Panel) onStop() {
	for _, s := range c.snapshots {
		chunk.Close(s.state)
	}
	c.update(func(s *Status) {
		s.View = view.View{}
		s.State = view.Joining
		s.Reason = c.port.Err().Error()
	})
}

func (c *Panel) onExcluded(e view.Excluded) {
	c.update(func(s *Status) {
		s.View = view.View{}
		s.State = view.Joining
		s.Transfer = view.Transfer{}
	})
	stack.Up(c.port, e)
}

// install makes v the current view, and adds it to the latest changes.
func (c *Panel) install(v view.View) {
	c.update(func(s *Status) {
		s.View = v
		if len(c.changes) == maxChanges {
			c.changes = c.changes[1:]
		}
		c.changes = append(c.changes, Change{At: c.port.Now(), View: v})
	})
}

// onReach shows the servers that a mesh can reach as if they were a view.
func (c *Panel) onReach(e layers.Reach) {
	stack.Up(c.port, e)
	if e.Pending {
		return
	}
	members := []view.Member{e.Self.Member}
	for _, peer := range e.Others {
		members = append(members, peer.Member)
	}
	slices.SortFunc(members, func(a, b view.Member) int { return cmp.Compare(a.Name, b.Name) })

	current := c.Status().View
	if !slices.Equal(members, current.Members) {
		c.install(view.View{
			Group:    e.Group,
			Number:   current.Number + 1,
			Members:  members,
			Settings: e.Settings,
			Level:    e.Level,
		})
	} else if e.Level != current.Level {
		c.update(func(s *Status) { s.View.Level = e.Level })
	}
}

// onFigure makes a new slice of figures, since callers of Status may still hold the old one.
func (c *Panel) onFigure(f view.Figure) {
	stack.Up(c.port, f)
	c.update(func(s *Status) {
		i := slices.IndexFunc(s.Figures, func(old view.Figure) bool { return old.Name == f.Name })
		if i < 0 {
			s.Figures = append(slices.Clip(s.Figures), f)
			return
		}
		s.Figures = slices.Clone(s.Figures)
		s.Figures[i] = f
	})
}

// logEvery is how often a transfer's progress is logged. A shorter transfer is never logged.
const logEvery = 2 * time.Second

func (c *Panel) onTransfer(t view.Transfer) {
	stack.Up(c.port, t)
	now := c.port.Now()
	switch {
	case t.Done:
		t = view.Transfer{}
	case c.Status().Transfer.Bytes == 0: // the transfer has just begun
		c.transferLogged = now
	case now.Sub(c.transferLogged) >= logEvery:
		c.transferLogged = now
		c.port.Log().Info("receiving the state",
			"from", cmp.Or(t.From, "its disk"), "bytes", t.Bytes, "of", t.Total,
			"event", logevent.ControlReceivingState)
	}
	c.update(func(s *Status) { s.Transfer = t })
}

// update changes the status under the lock, and wakes the callers of Await.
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

// Await returns the status as soon as ok is true of it. It may miss a status that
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
