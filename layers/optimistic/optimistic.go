package optimistic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
	"unique"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/feed"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Config sets up the layer.
type Config struct {
	// Resolver is by default the group's, or else "latest".
	Resolver Resolver
	// Priority is this site's, for the resolver. The highest wins.
	Priority int
}

const (
	resolverSetting = "resolve"
	// logEvery bounds the log of conflicts. All are counted.
	logEvery, logBurst = time.Second, 10
)

type layer struct {
	cfg   Config
	port  *stack.Port
	clock layers.Clock
	cells *feed.Feed[cell]

	reach    layers.Reach
	awaited  []view.ID // peers that have been asked for their cells
	self     unique.Handle[site]
	caughtUp bool
	leaving  bool
	left     bool

	conflicts, shown uint64
	counter          *stack.Counter
	logged           int
	loggedAt         time.Time
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg} }

func (l *layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "optimistic",
		Needs:    []stack.Guarantee{layers.Mesh, layers.HybridTime},
		Provides: []stack.Guarantee{layers.Replication, layers.Cells, layers.LocalCells},
		Settings: stack.Settings{
			{Name: membership.ModeSetting, Value: "optimistic"},
			{Name: resolverSetting, Value: cmp.Or(l.cfg.Resolver.Name, "latest"), Default: l.cfg.Resolver.Name == ""},
		},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if r := l.cfg.Resolver; (r.Name == "") != (r.Resolve == nil) {
		return errors.New("a resolver needs both a name and a function")
	}
	if p.Has(layers.Storage) {
		return errors.New("it keeps its cells in memory, so it does not go with storage")
	}
	l.port, l.cells = p, feed.New(p, l)
	stack.OnUp(p, func(e layers.Clocked) {
		l.clock = e.Clock
		stack.Up(p, e)
	})
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, func(e layers.Receive) {
		l.cells.Receive(&e)
		l.review()
	})
	stack.OnDown(p, l.onAccess)
	stack.OnDown(p, func(stack.Shutdown) {
		l.leaving = true
		l.cells.Flush()
		l.review()
	})
	l.counter = p.NewCounter("conflicts_total", "Times that a write has come which was concurrent with another.")
	p.OnStart(func() error { stack.Up(p, view.Figure{Name: "conflicts"}); return nil })
	return nil
}

func (l *layer) onReach(r layers.Reach) {
	if l.reach.Group == 0 {
		name := r.Settings.Get(resolverSetting)
		if l.cfg.Resolver.Name == "" {
			l.cfg.Resolver = Named(name)
		}
		if l.cfg.Resolver.Resolve == nil {
			l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf("the group resolves conflicts by %q, which this program lacks", name)})
			return
		}
		stack.Down(l.port, layers.Open{})
	}
	l.awaited = slices.DeleteFunc(l.awaited, func(id view.ID) bool { return !r.Has(id) })
	for _, peer := range r.Others {
		if !l.reach.Has(peer.ID) {
			l.awaited = append(l.awaited, peer.ID)
			l.cells.Ask(peer.ID, 1)
		}
	}
	l.reach = r
	l.cells.Follow(&r)
	stack.Up(l.port, r)
	l.review()
}

func (l *layer) review() {
	if !l.caughtUp && l.reach.Group != 0 && !l.reach.Pending && len(l.awaited) == 0 {
		self := site{name: l.reach.Self.Name, priority: l.cfg.Priority}
		if len(l.reach.Absent) > 0 {
			l.port.Log().Debug("starting as a new site")
			self.process = max(l.port.Rand().Uint64(), 1)
		}
		l.caughtUp, l.self = true, unique.Make(self)
		stack.Down(l.port, view.CaughtUp{})
	}
	if l.shown != l.conflicts {
		l.shown = l.conflicts
		stack.Up(l.port, view.Figure{Name: "conflicts", Value: l.shown})
	}
	if l.leaving && !l.left && l.cells.Idle(&l.reach) {
		if l.left = true; len(l.reach.Others) == 0 && len(l.reach.Absent) > 0 {
			l.port.Log().Warn("stopping while cut off; any write that only this replica has is lost")
		}
		stack.Down(l.port, stack.Shutdown{})
	}
}

func (l *layer) onAccess(a layers.Access) {
	for i := range a.Steps {
		l.take(&a.Steps[i])
	}
	l.cells.Flush()
	l.cells.Publish()
	stack.Up(l.port, layers.Accessed(a))
}

func (l *layer) take(s *layers.Step) {
	if !l.caughtUp {
		s.Refusal = "this replica has not caught up"
		return
	}
	value, writes := s.Value, s.Write
	if !writes {
		if c := l.cells.Find(s.Key); c != nil {
			s.Value = c.value
		} else {
			s.Value = ""
		}
	}
	if s.Change != nil && !writes {
		value, writes = s.Change(s.Value)
	}
	if !writes {
		return
	}
	if len(value) > layers.MaxCell {
		s.Refusal = fmt.Sprintf("a value has at most %d bytes", layers.MaxCell)
	} else if i, c := l.cells.Make(s.Key); !c.write(l.self, l.clock.Take(1), value) {
		s.Refusal = fmt.Sprintf("%d other sites have written this key; write it at one of them", MaxSites)
	} else {
		s.Value = value
		l.cells.Touch(i, 0)
		l.cells.Show(s.Key, value, 1)
	}
}

func (*layer) Encode(buf []byte, c *cell) []byte { return c.append(buf) }

func (l *layer) Merge(from view.ID, key uint64, in *codec.Reader) {
	i, c := l.cells.Make(key)
	changed, fresh, writes := c.merge(in)
	if !changed {
		return
	}
	if conflict := c.settle(key, l.cfg.Resolver.Resolve); fresh && conflict.Writes != nil {
		l.note(conflict)
	}
	if l.cells.Show(key, c.value, writes); !l.leaving { // or it might never be done
		l.cells.Touch(i, from)
	}
}

func (l *layer) Copied(from view.ID, _ uint64) {
	l.awaited = slices.DeleteFunc(l.awaited, func(id view.ID) bool { return id == from })
}

func (l *layer) note(c Conflict) {
	l.conflicts++
	l.counter.Add(1)
	if now := l.port.Now(); now.Sub(l.loggedAt) >= logEvery {
		l.logged, l.loggedAt = 0, now
	}
	if l.logged++; l.logged <= logBurst {
		var sites []string
		for _, w := range c.Writes {
			sites = append(sites, w.Site)
		}
		l.port.Log().Warn("resolved a conflict", "key", c.Key, "sites", sites, "by", l.cfg.Resolver.Name, "conflicts", l.conflicts)
	}
}
