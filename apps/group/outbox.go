package group

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// overhead is what a message counts against a bound, beside its bytes.
const overhead = 64

// An outgoing is a message that waits for the stack.
type outgoing struct {
	to     view.ID // zero for the whole group
	kind   uint64
	number uint64 // if its kind has one
	data   []byte
}

func (m *outgoing) cost() int { return len(m.data) + overhead }

// An incarnation counts the broadcasts of this process between two exclusions.
type incarnation struct {
	sent, delivered uint64
	ended           error             // why the rest will never be reported as delivered, or nil
	calls           queue.Queue[call] // a Replica has one for each broadcast that is not delivered
}

// An outbox holds copies of the program's messages until the stack takes them. The endpoint's lock
// guards it.
type outbox struct {
	incarnation *incarnation
	broadcasts  queue.Queue[outgoing]
	cost        int        // the cost of broadcasts, and of the pack that is being filled
	direct      []outgoing // these do not count in cost, since they have windows of their own
	backlogCost int        // of the direct replies that wait for their windows, in a directFlow
	slab        slab       // holds the pack that is being filled
	givenUp     error      // set if broadcasts were under way when the process left
}

// add copies a message into the outbox. It reports whether the message is the first of its sort to
// wait, in which case the stack must be told.
func (o *outbox) add(m outgoing) (first bool) {
	m.data = o.copyOf(m.data)
	if m.to != 0 {
		return o.addDirect(m)
	}
	o.broadcasts.Push(m)
	return o.countBroadcast(m.cost())
}

// addDirect is like add, for a direct message whose data is a copy already.
func (o *outbox) addDirect(m outgoing) (first bool) {
	o.direct = append(o.direct, m)
	return len(o.direct) == 1
}

// copyOf returns a copy of data, which seldom costs an allocation.
func (o *outbox) copyOf(data []byte) []byte {
	o.closePack()
	o.slab.reserve(len(data))
	o.slab = append(o.slab, data...)
	return o.slab.cut()
}

// addToPack is like add, for a broadcast of a Group.
func (o *outbox) addToPack(data []byte) (first bool) {
	size := binary.MaxVarintLen32 + len(data)
	if !o.slab.fits(size) {
		o.closePack()
		o.slab.reserve(size)
	}
	before := len(o.slab)
	o.slab = binary.AppendUvarint(o.slab, uint64(len(data)))
	o.slab = append(o.slab, data...)
	return o.countBroadcast(len(o.slab) - before)
}

func (o *outbox) closePack() {
	if len(o.slab) > 0 {
		o.broadcasts.Push(outgoing{kind: kindPack, data: o.slab.cut()})
		o.cost += overhead
	}
}

// countBroadcast counts a new broadcast, and reports whether no other waits.
func (o *outbox) countBroadcast(cost int) (first bool) {
	first = o.cost == 0
	o.incarnation.sent++
	o.cost += cost
	return first
}

// takeBroadcasts appends the broadcasts that wait to batch. Of an outbox that replies have filled
// beyond its usual size, it takes only about that much.
func (o *outbox) takeBroadcasts(batch []outgoing) []outgoing {
	o.closePack()
	for taken := 0; o.broadcasts.Len() > 0 && taken < 2*maxOutbox; {
		m := o.broadcasts.Pop()
		taken += m.cost()
		o.cost -= m.cost()
		batch = append(batch, m)
	}
	return batch
}

// takeDirect appends the direct messages that wait to batch.
func (o *outbox) takeDirect(batch []outgoing) []outgoing {
	batch = append(batch, o.direct...)
	o.direct = nil
	return batch
}

func (o *outbox) allDelivered() bool { return o.incarnation.delivered == o.incarnation.sent }

// markDelivered counts the next broadcasts as delivered. For a Replica there is only one, and its
// call is returned.
func (o *outbox) markDelivered(count int) call {
	o.incarnation.delivered += uint64(count)
	if o.incarnation.calls.Len() == 0 {
		return nil
	}
	return o.incarnation.calls.Pop()
}

// endIncarnation gives up all that has not been delivered, and starts the next incarnation.
func (o *outbox) endIncarnation(cause error, leaving bool) {
	old := o.incarnation
	old.ended = unknown(cause)
	if leaving && old.delivered < old.sent {
		o.givenUp = old.ended
	}
	for old.calls.Len() > 0 {
		old.calls.Pop().fail(old.ended)
	}
	*o = outbox{incarnation: &incarnation{}, givenUp: o.givenUp}
}
