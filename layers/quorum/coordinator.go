package quorum

import (
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// maxUnanswered is for how many keys a peer may owe answers. A quorum does not wait for a slow peer, so
// beyond that its session is broken. It copies what it has missed in the next session.
const maxUnanswered = 1 << 20

// A coordinator takes the accesses of this process's application through their phases.
type coordinator struct {
	port    *stack.Port
	review  *stack.Task
	voters  *voters
	replica *replica

	accesses    []*access          // in the order in which they began
	byPhase     map[uint64]*access // by the ID of the present phase
	lastPhaseID uint64
	writeBacks  *stack.Counter
}

func newCoordinator(p *stack.Port, review *stack.Task, v *voters, r *replica) *coordinator {
	return &coordinator{
		port:       p,
		review:     review,
		voters:     v,
		replica:    r,
		byPhase:    map[uint64]*access{},
		writeBacks: p.NewCounter("write_backs_total", "Cells that a read has had to store again."),
	}
}

func (c *coordinator) begin(e layers.Access) {
	a, fetch := newAccess(e)
	c.accesses = append(c.accesses, a)
	c.beginPhase(a, phase{kind: kindFetch, keys: len(a.keys), payload: fetch})
}

// beginPhase sends a fetch to the peers that vote, or a store to all peers. This process itself counts
// as having answered.
func (c *coordinator) beginPhase(a *access, next phase) {
	delete(c.byPhase, a.phase.id)
	c.lastPhaseID++
	next.id = c.lastPhaseID
	a.phase = next
	c.byPhase[next.id] = a
	for _, p := range c.voters.peers {
		if p.voting || next.kind == kindStore {
			c.send(p, &a.phase)
		}
	}
	c.review.Schedule()
}

func (c *coordinator) send(to *peer, ph *phase) {
	if to.unanswered > maxUnanswered {
		return // its session is being broken
	}
	to.send(c.port, stack.NewMessage(ph.payload), ph.kind, ph.id, uint64(ph.keys))
	to.unanswered += ph.keys
	if to.unanswered > maxUnanswered {
		c.port.Log().Warn("a server is too far behind; starting afresh with it", "name", to.Name)
		stack.Down(c.port, layers.Break{Peer: to.ID})
	}
}

// resendTo sends the phases under way to a peer that has begun to vote.
func (c *coordinator) resendTo(p *peer) {
	for _, a := range c.accesses {
		c.send(p, &a.phase)
	}
}

func (c *coordinator) onAnswer(from *peer, phaseID uint64, keys int, msg stack.Message) {
	from.unanswered -= keys
	a := c.byPhase[phaseID]
	if a == nil {
		return // the phase is over
	}
	holdsSlot := from.position.epoch.process() == from.process
	if !from.voting || !holdsSlot {
		return
	}
	if a.phase.kind == kindFetch {
		ok := a.learnAnswer(msg.Bytes())
		if !ok {
			return
		}
	}
	if !slices.Contains(a.phase.answers, from.position) {
		a.phase.answers = append(a.phase.answers, from.position)
		c.review.Schedule()
	}
}

// advance moves every access on as far as it can go, and sends up those that have ended.
func (c *coordinator) advance() {
	weightInReach := c.voters.weightInReach()
	underWay := c.accesses[:0]
	for _, a := range c.accesses {
		ended := c.advanceAccess(a, weightInReach)
		if !ended {
			underWay = append(underWay, a)
			continue
		}
		delete(c.byPhase, a.phase.id)
		stack.Up(c.port, layers.Accessed(a.Access))
	}
	clear(c.accesses[len(underWay):])
	c.accesses = underWay
}

// advanceAccess ends the present phase if it has its quorum. If no quorum is in reach it refuses the
// access, unless that may have written: a refusal promises that the steps have had no effect.
func (c *coordinator) advanceAccess(a *access, weightInReach int) (ended bool) {
	needed := a.neededWeight(&c.voters.weights)
	answered := c.voters.weightOf(a.phase.answers)
	if answered < needed {
		if weightInReach >= needed || a.mayHaveWritten() {
			return false
		}
		a.refuse(c.voters.noQuorum(needed))
		return true
	}

	if a.phase.kind == kindStore {
		c.announceStable(a)
		return true
	}
	c.endFetch(a, answered)
	store := c.storeLocally(a)
	c.replica.cells.PublishChanges()
	if store.keys == 0 {
		return true
	}
	c.beginPhase(a, store)
	return false
}

// endFetch takes the steps, and decides which cells the second phase must store. This replica's own
// cells are read only here, at the last moment, so that no two of its writes get the same version.
func (c *coordinator) endFetch(a *access, answeredWeight int) {
	for i := range a.keys {
		k := &a.keys[i]
		k.learn(c.replica.get(k.key))
	}
	a.takeSteps(c.voters.table.generation(), c.voters.self.process)

	heardWriteQuorum := answeredWeight >= c.voters.weights.Write
	for i := range a.keys {
		k := &a.keys[i]
		if !k.toStore && k.needsWriteBack(heardWriteQuorum) {
			k.toStore = true
			c.writeBacks.Add(1)
			c.port.Log().Debug("a read writes back", "event", logevent.QuorumWriteBack)
		}
	}
}

// storeLocally puts the cells that the access must store in this process's replica, and returns the
// phase that stores them at the peers.
func (c *coordinator) storeLocally(a *access) phase {
	store := phase{kind: kindStore}
	for i := range a.keys {
		k := &a.keys[i]
		if !k.toStore {
			continue
		}
		c.replica.put(k.key, k.newest)
		store.keys++
		store.payload = binary.AppendUvarint(store.payload, k.key)
		store.payload = appendCell(store.payload, &k.newest)
	}
	return store
}

// announceStable stores an access's cells once more, marked as stable, and waits for no answer. That
// saves later reads from writing them back, where a read quorum is too small to see for itself that
// a write quorum has them.
func (c *coordinator) announceStable(a *access) {
	if weights := &c.voters.weights; weights.Read >= weights.Write {
		return
	}
	for i := range a.keys {
		if k := &a.keys[i]; k.toStore {
			k.newest.stable = true
		}
	}
	store := c.storeLocally(a)
	store.id = a.phase.id
	for _, p := range c.voters.peers {
		c.send(p, &store)
	}
}
