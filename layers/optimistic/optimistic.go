package optimistic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"unique"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/feed"
	"github.com/pilha-go/pilha/internal/logevent"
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
	// copyTicket can be constant, because a replica requests only one copy in a session.
	copyTicket = 1
)

type layer struct {
	cfg       Config
	port      *stack.Port
	clock     layers.Clock
	cells     *feed.Feed[cell]
	conflicts conflictLog

	reach   layers.Reach
	awaited []view.ID           // the peers whose copy of the cells has yet to arrive
	self    unique.Handle[site] // set once the replica has caught up

	caughtUp bool
	leaving  bool // a shutdown has come from above
	left     bool // the shutdown has been passed down
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg} }

func (l *layer) Spec() stack.Spec {
	resolver := l.cfg.Resolver.Name
	return stack.Spec{
		Name:     "optimistic",
		Needs:    []stack.Guarantee{layers.Mesh, layers.HybridTime},
		Provides: []stack.Guarantee{layers.Replication, layers.Cells, layers.LocalCells},
		Settings: stack.Settings{
			{Name: membership.ModeSetting, Value: "optimistic"},
			{Name: resolverSetting, Value: cmp.Or(resolver, "latest"), Default: resolver == ""},
		},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	hasName := l.cfg.Resolver.Name != ""
	hasFunction := l.cfg.Resolver.Resolve != nil
	if hasName != hasFunction {
		return errors.New("a resolver needs both a name and a function")
	}
	if p.Has(layers.Storage) {
		return errors.New("it keeps its cells in memory, so it does not go with storage")
	}
	l.port = p
	l.cells = feed.New(p, l)
	l.conflicts = newConflictLog(p)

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
	p.OnStart(func() error {
		stack.Up(p, view.Figure{Name: conflictsFigure})
		return nil
	})
	return nil
}

func (l *layer) inGroup() bool { return l.reach.Group != 0 }

func (l *layer) onReach(r layers.Reach) {
	if !l.inGroup() {
		err := l.adoptResolver(r.Settings.Get(resolverSetting))
		if err != nil {
			l.port.Fail(err)
			return
		}
		stack.Down(l.port, layers.Open{})
	}

	l.awaited = slices.DeleteFunc(l.awaited, func(id view.ID) bool { return !r.Has(id) })
	for _, peer := range r.Others {
		if !l.reach.Has(peer.ID) {
			l.awaited = append(l.awaited, peer.ID)
			l.cells.RequestCopy(peer.ID, copyTicket)
		}
	}
	l.reach = r
	l.cells.Follow(&r)
	stack.Up(l.port, r)
	l.review()
}

// adoptResolver takes the stock resolver that the group uses, unless this process has been given one.
func (l *layer) adoptResolver(name string) error {
	if l.cfg.Resolver.Name == "" {
		l.cfg.Resolver = Named(name)
	}
	if l.cfg.Resolver.Resolve == nil {
		reason := fmt.Sprintf("the group resolves conflicts by %q, which this program lacks", name)
		return &view.RefusedError{Reason: reason}
	}
	return nil
}

// review moves the replica to its next state, if it can.
func (l *layer) review() {
	hasAllCopies := l.inGroup() && !l.reach.Pending && len(l.awaited) == 0
	if !l.caughtUp && hasAllCopies {
		l.beginServing()
	}
	l.conflicts.publish()
	if l.leaving && !l.left && l.cells.Idle(&l.reach) {
		l.finishLeaving()
	}
}

func (l *layer) beginServing() {
	self := site{name: l.reach.Self.Name, priority: l.cfg.Priority}
	if len(l.reach.Absent) > 0 {
		// An absent server may have writes of this one's predecessor that nobody in reach has.
		l.port.Log().Debug("starting as a new site", "event", logevent.OptimisticNewSite)
		self.process = max(l.port.Rand().Uint64(), 1)
	}
	l.self = unique.Make(self)
	l.caughtUp = true
	stack.Down(l.port, view.CaughtUp{})
}

func (l *layer) finishLeaving() {
	l.left = true
	if len(l.reach.Others) == 0 && len(l.reach.Absent) > 0 {
		l.port.Log().Warn("stopping while cut off; any write that only this replica has is lost")
	}
	stack.Down(l.port, stack.Shutdown{})
}

func (l *layer) onAccess(a layers.Access) {
	for i := range a.Steps {
		l.takeStep(&a.Steps[i])
	}
	l.cells.Flush()
	l.cells.PublishChanges()
	stack.Up(l.port, layers.Accessed(a))
}

func (l *layer) takeStep(step *layers.Step) {
	if !l.caughtUp {
		step.Refusal = "this replica has not caught up"
		return
	}
	if step.Write {
		l.write(step, step.Value)
		return
	}
	step.Value = l.read(step.Key)
	if step.Change == nil {
		return
	}
	value, ok := step.Change(step.Value)
	if ok {
		l.write(step, value)
	}
}

func (l *layer) read(key uint64) string {
	if c := l.cells.Find(key); c != nil {
		return c.value
	}
	return ""
}

// write gives the step's cell a value, or refuses the step.
func (l *layer) write(step *layers.Step, value string) {
	if len(value) > layers.MaxCell {
		step.Refusal = fmt.Sprintf("a value has at most %d bytes", layers.MaxCell)
		return
	}
	index, c := l.cells.FindOrAdd(step.Key)
	stamp := l.clock.Take(1)
	ok := c.write(l.self, stamp, value)
	if !ok {
		step.Refusal = fmt.Sprintf("%d other sites have written this key; write it at one of them", MaxSites)
		return
	}
	step.Value = value
	l.cells.Spread(index, 0)
	l.cells.NoteChange(step.Key, value, 1)
}

// Encode implements [feed.Owner].
func (*layer) Encode(buf []byte, c *cell) []byte { return c.encode(buf) }

// Merge implements [feed.Owner].
func (l *layer) Merge(from view.ID, key uint64, in *codec.Reader) {
	index, c := l.cells.FindOrAdd(key)
	news := c.merge(in)
	if !news.changed {
		return
	}
	conflict, found := c.resolve(key, l.cfg.Resolver.Resolve)
	if found && news.liveWrite {
		l.conflicts.record(conflict, l.cfg.Resolver.Name)
	}
	l.cells.NoteChange(key, c.value, news.writes)

	// A replica that is leaving passes on nothing more, or its feed might never become idle.
	if !l.leaving {
		l.cells.Spread(index, from)
	}
}

// Copied implements [feed.Owner].
func (l *layer) Copied(from view.ID, _ uint64) {
	l.awaited = slices.DeleteFunc(l.awaited, func(id view.ID) bool { return id == from })
}
