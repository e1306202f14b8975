package freshness

import (
	"time"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// An update is one part of a master's [layers.Update], which the replica holds back.
type update struct {
	serial  uint64 // counts the updates in the order of their arrival
	master  view.ID
	stamp   time.Duration // when the master sent it, by the master's clock
	sentAt  time.Duration // the earliest that this can have been, by this replica's clock
	data    []byte
	touches []layers.Touch
	applied bool
	planned uint64 // the number of the last plan that has taken it
}

func (u *update) size() int { return len(u.data) + 24*len(u.touches) }

// A change is what an update does to one of its keys.
type change struct {
	*update
	before, after int64
}

// A chain is the pending changes of one key, oldest first.
type chain struct {
	changes []change
	planned uint64 // the number of the last plan that has looked at the chain
	taken   int    // how many changes, from the front, that plan has taken
}

// A graph is the precedence graph of the pending updates. The chains are its edges.
type graph struct {
	// order has the updates by serial. The first is pending; later ones may have been applied.
	order      queue.Queue[*update]
	bytes      int // the total size of order
	pending    int
	chains     map[uint64]*chain // by key
	lastSerial uint64
	lastSentAt time.Duration
	plans      uint64 // how many plans have been made
}

// add takes the next update. It is dated no earlier than the pending ones, which were sent before it.
func (g *graph) add(u *update, sentAt time.Duration) {
	if g.pending > 0 {
		sentAt = max(sentAt, g.lastSentAt)
	}
	g.lastSentAt = sentAt
	g.lastSerial++
	u.sentAt = sentAt
	u.serial = g.lastSerial

	g.order.Push(u)
	g.pending++
	g.bytes += u.size()
	if g.chains == nil {
		g.chains = map[uint64]*chain{}
	}
	for _, t := range u.touches {
		g.link(u, t)
	}
}

// link adds an update to the chain of a key. Several touches of one key make one change.
func (g *graph) link(u *update, t layers.Touch) {
	c := g.chains[t.Key]
	if c == nil {
		c = &chain{}
		g.chains[t.Key] = c
	}
	if n := len(c.changes); n > 0 && c.changes[n-1].update == u {
		c.changes[n-1].after = t.After
		return
	}
	c.changes = append(c.changes, change{update: u, before: t.Before, after: t.After})
}

// remove takes out an update that has been applied. Its predecessors must have been removed.
func (g *graph) remove(u *update) {
	u.applied = true
	g.pending--
	for _, t := range u.touches {
		c := g.chains[t.Key]
		if c == nil || c.changes[0].update != u {
			continue // an earlier touch of the same key has removed the change
		}
		c.changes[0] = change{}
		c.changes = c.changes[1:]
		if len(c.changes) == 0 {
			delete(g.chains, t.Key)
		}
	}
	for g.order.Len() > 0 && g.oldest().applied {
		g.bytes -= g.order.Pop().size()
	}
}

// oldest returns the oldest pending update, or nil.
func (g *graph) oldest() *update {
	if g.order.Len() == 0 {
		return nil
	}
	return *g.order.At(0)
}

// redate corrects the updates that arrived before the master's clock was known.
func (g *graph) redate(clock *masterClock, now time.Duration) {
	for i := range g.order.Len() {
		u := *g.order.At(i)
		u.sentAt = max(u.sentAt, clock.localTime(u.master, u.stamp, now))
	}
}
