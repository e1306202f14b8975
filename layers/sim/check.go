package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// A Property is something that must hold in every run.
type Property string

// The properties that are checked.
const (
	// OneLineOfViews: a group has one view of each number, and each process
	// goes through them one by one, until a view is decided without it.
	OneLineOfViews Property = "one line of views"
	// SameDeliveries: all who pass from one view to the next have delivered the
	// same casts in it, and nobody else has delivered more.
	SameDeliveries Property = "the same deliveries between two views"
	// UniformOrder: all processes, those that later die included, deliver one
	// sequence of broadcasts, without gaps.
	UniformOrder Property = "uniform total order"
	// SenderOrder: a sender's messages are delivered in the order sent.
	SenderOrder Property = "sender order"
	// CausalOrder: a cast is delivered after all that its sender had delivered.
	CausalOrder Property = "causal order"
	// ExactlyOnce: nothing is delivered twice, or without having been sent.
	ExactlyOnce Property = "exactly once"
	// NothingLost: while a quorum survives, the group comes to deliver all that
	// any process has delivered, and all that its members have broadcast.
	NothingLost Property = "nothing acknowledged is lost"
	// Linearizable: see [History].
	Linearizable Property = "linearizability"
	// BoundedBuffers: no layer passes a limit that it has stated.
	BoundedBuffers Property = "bounded buffers"
	// Progress: once the faults end, the group serves again.
	Progress Property = "progress"
	// NoFailure: no stack stops by itself, unless its group refuses it.
	NoFailure Property = "no layer fails"
)

// A Violation is evidence against a property.
type Violation struct {
	Property Property
	At       time.Duration // zero for a whole history
	Detail   string
}

func (v *Violation) Error() string {
	if v.At == 0 {
		return fmt.Sprintf("violated: %s: %s", v.Property, v.Detail)
	}
	return fmt.Sprintf("violated at %.6f: %s: %s", v.At.Seconds(), v.Property, v.Detail)
}

func (s *Sim) violate(p Property, format string, args ...any) {
	if s.violation == nil {
		s.violation = &Violation{Property: p, At: s.now, Detail: fmt.Sprintf(format, args...)}
		s.Logf("%v", s.violation)
	}
}

// Check returns the first [*Violation] so far, or nil. Without a [Group], only
// [BoundedBuffers] and [NoFailure] are checked.
// A fault on a name that has never run is an error too, since a typing
// mistake would otherwise make a test pass without its fault.
func (s *Sim) Check() error {
	if s.violation != nil {
		return s.violation
	}
	for _, h := range s.hosts {
		if h.faulted && h.node == nil && !h.planned {
			return fmt.Errorf("a fault names %q, which has never been started", h.name)
		}
	}
	return nil
}

// A viewKey identifies a view. The zero value stands for none.
type viewKey struct {
	group  view.GroupID
	number uint64
}

// A record is what the taps of all processes have seen.
type record struct {
	views      map[viewKey]view.View
	cuts       map[viewKey]castLog // what was delivered by those who went on to the next view
	casts      map[viewKey]castLog // the most that anyone has delivered
	sentCasts  map[view.ID][]sentCast
	broadcasts map[view.ID][]digest
	sequences  map[view.GroupID]*sequence
	snapshots  map[uint64]*sequence // by position, the sequence of the latest snapshot taken there
}

func newRecord() record {
	return record{
		views:      map[viewKey]view.View{},
		cuts:       map[viewKey]castLog{},
		casts:      map[viewKey]castLog{},
		sentCasts:  map[view.ID][]sentCast{},
		broadcasts: map[view.ID][]digest{},
		sequences:  map[view.GroupID]*sequence{},
		snapshots:  map[uint64]*sequence{},
	}
}

// noteView compares a view that a process has heard of with any other of that number.
func (m *Member) noteView(v view.View) {
	g := m.group
	key := viewKey{v.Group, v.Number}
	known, ok := g.record.views[key]
	switch {
	case !ok:
		g.record.views[key] = v
	case !slices.Equal(known.Members, v.Members) || !slices.Equal(known.Joiners, v.Joiners):
		g.violate(OneLineOfViews, "%s has %v, and another process %v", m.Name(), v, known)
	case known.Leader() != v.Leader():
		g.violate(OneLineOfViews, "%s has %v, and another process has %s as its leader", m.Name(), v, known.Leader().Name)
	case known.Level != v.Level:
		g.violate(OneLineOfViews, "%s has %v at level %d, and another process at %d", m.Name(), v, v.Level, known.Level)
	}
}

// isOldestFirst reports whether a view begins with the members that it keeps, in their previous order.
func isOldestFirst(previous, next view.View) bool {
	kept := slices.DeleteFunc(slices.Clone(previous.Members), func(m view.Member) bool { return !next.IsMember(m.ID) })
	return slices.Equal(kept, next.Members[:len(kept)])
}

// checkView checks a view that the process installs, as the incarnation self.
func (m *Member) checkView(v view.View, self view.ID) {
	g := m.group
	m.noteView(v)
	previous, previousKnown := g.record.views[viewKey{v.Group, v.Number - 1}]

	levelFell := previousKnown && v.Level < previous.Level
	foundsInMemory := v.Number == 1 && m.disk == nil
	mayFound := len(v.Members) >= m.Command.Expect && m.lastGroup == 0
	wasInView := m.View.Number != 0
	followsOn := v.Number == m.View.Number+1 && self == m.ID
	isNewJoiner := !previous.Has(self) && !v.IsMember(self)
	switch {
	case !v.Has(self):
		g.violate(OneLineOfViews, "%s installed %v without being in it", m.Name(), v)
	case v.Level > m.level || levelFell:
		g.violate(OneLineOfViews, "%s installed %v at level %d, which it does not support or has fallen",
			m.Name(), v, v.Level)
	case previous.Level >= level.OldestFirst && !isOldestFirst(previous, v):
		g.violate(OneLineOfViews, "%s installed view %d, whose members are not oldest first", m.Name(), v.Number)
	case foundsInMemory && !mayFound:
		g.violate(OneLineOfViews, "%s founded %v with too few, or after being in a group", m.Name(), v)
	case wasInView && !followsOn:
		g.violate(OneLineOfViews, "%s went from %v to %v", m.Name(), m.View, v)
	case !wasInView && previousKnown && !isNewJoiner:
		g.violate(OneLineOfViews, "%s came from outside into %v, but not as a new joiner", m.Name(), v)
	}
}

// checkExclusion lets a process give up its vote only for a later view without it. Otherwise a
// protocol could lose its own quorum, and be excused by FORCE. A vote that is on a disk is not
// given up with the view.
func (m *Member) checkExclusion(later view.View) {
	m.noteView(later)
	losesVote := m.disk == nil && m.View.IsMember(m.ID)
	stale := later.Group == m.View.Group && later.Number <= m.View.Number
	if losesVote && (stale || later.Has(m.ID)) {
		m.group.violate(OneLineOfViews, "%s gave up its place in %v because of %v", m.Name(), m.View, later)
	}
}
