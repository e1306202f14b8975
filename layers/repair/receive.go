package repair

import (
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// An incomingCopy is a copy of a partition, at its receiver.
type incomingCopy struct {
	ticket    uint64
	partition int
	ended     bool // no more of its steps are accepted, not even one whose job is under way

	// Only jobs use these.
	slice   shard.Span
	index   index // of the slice
	indexed bool
}

// A copyReceiver is the receiving end of all copies.
type copyReceiver struct {
	out   *outbox
	jobs  *jobQueue
	place *placement

	latest map[view.ID]*incomingCopy // by donor, which sends one copy at a time
	copied *stack.Counter
}

func (r *copyReceiver) onStep(donor view.ID, ticket uint64, msg stack.Message) {
	var partition, step uint64
	wellFormed := codec.Pop(&msg, &partition, &step)
	if !wellFormed || !r.takesWrites(partition) {
		r.reply(donor, ticket, false, nil)
		return
	}
	if step == stepBegin {
		r.end(donor)
		r.latest[donor] = &incomingCopy{ticket: ticket, partition: int(partition)}
	}
	c := r.latest[donor]
	if c == nil || c.ticket != ticket {
		r.reply(donor, ticket, false, nil)
		return
	}

	var answer []byte
	var stored int
	r.jobs.do(func(t *trackedTable) {
		answer, stored = c.apply(t, step, msg.Bytes())
	}, func() {
		r.copied.Add(uint64(stored))
		r.reply(donor, ticket, !c.ended, answer)
		if step == stepEnd && !c.ended {
			r.end(donor)
		}
	})
}

// takesWrites is false for a number that is no partition's.
func (r *copyReceiver) takesWrites(partition uint64) bool {
	return partition < uint64(len(r.place.Parts)) && r.place.Mine(int(partition)).Writable()
}

func (r *copyReceiver) reply(donor view.ID, ticket uint64, accepted bool, answer []byte) {
	r.out.send(donor, answer, kindCopyReply, ticket, codec.Flag(accepted))
}

// end ends the copy from a donor, if there is one.
func (r *copyReceiver) end(donor view.ID) {
	if c := r.latest[donor]; c != nil {
		c.ended = true
		delete(r.latest, donor)
	}
}

// forget drops what is known of a donor whose session has ended.
func (r *copyReceiver) forget(donor view.ID) { delete(r.latest, donor) }

// cancel ends the copies of a partition for which this server stops taking writes. A copy may
// succeed only if its receiver has taken writes throughout.
func (r *copyReceiver) cancel(partition int) {
	for donor, c := range r.latest { // nothing is sent, so the order does not matter
		if c.partition == partition {
			r.end(donor)
		}
	}
}

// apply carries a step out. It returns the body of the reply, and how many records were new here.
func (c *incomingCopy) apply(t *trackedTable, step uint64, body []byte) (answer []byte, stored int) {
	switch step {
	case stepBegin:
		answer = binary.AppendUvarint(nil, uint64(t.stats[c.partition].records()))
	case stepCompare:
		answer = c.compare(t, body)
	case stepRecords:
		isForeign := func(r record) bool { return t.partitionOf(r.Hash) != c.partition }
		records := slices.DeleteFunc(readRecords(body), isForeign)
		stored = t.merge(records)
	case stepEnd:
		t.Sync() // the donor may drop the partition once it has the reply
	}
	return answer, stored
}

// compare answers a [diff.question].
func (c *incomingCopy) compare(t *trackedTable, question []byte) (verdicts []byte) {
	in := codec.Reader{Rest: question}
	slice := shard.Span{First: in.Uint64(), Last: in.Uint64()}
	whole := t.span(c.partition)
	if slice.First < whole.First || slice.Last > whole.Last || slice.First > slice.Last {
		return nil
	}
	if !c.indexed || slice != c.slice {
		c.slice = slice
		c.index = newIndex(t, slice)
		c.indexed = true
	}
	return c.index.judge(&in)
}
