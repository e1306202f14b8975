package repair

import (
	"math"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxSending bounds the copies that a server sends at once. Each peer gets one at a time.
const maxSending = 4

// The steps of a copy. The donor waits for the reply to each before it sends the next.
const (
	stepBegin   = iota // the reply says how many records the receiver has
	stepCompare        // has a slice and ranges; the reply has a verdict on each range
	stepRecords        // has records that the receiver may lack
	stepEnd            // the reply comes once the receiver has stored everything durably
)

// An outgoingCopy is a copy of a partition, at its donor.
type outgoingCopy struct {
	request    shard.Copy
	background bool // an audit has asked for it, so the layer above expects no report
	queue      *copyQueue

	ticket  uint64                    // of its messages; the request's ticket is the layer above's
	onReply func(reply *codec.Reader) // nil unless a step is waiting for its reply
	records int                       // of the partition, at whichever end has more
	diff    diff                      // of the current slice
}

// A copyQueue is the copies for one peer.
type copyQueue struct {
	peer    view.ID
	active  *outgoingCopy // or nil
	waiting []*outgoingCopy
}

func (q *copyQueue) add(request shard.Copy, background bool) {
	q.waiting = append(q.waiting, &outgoingCopy{request: request, background: background, queue: q})
}

func (q *copyQueue) isSending(partition int) bool {
	return q.active != nil && q.active.request.Partition == partition
}

func (q *copyQueue) isWaiting(partition int) bool {
	return slices.ContainsFunc(q.waiting, func(c *outgoingCopy) bool { return c.request.Partition == partition })
}

// A copySender is the donor's end of all copies.
type copySender struct {
	port  *stack.Port
	out   *outbox
	jobs  *jobQueue
	place *placement

	queues     []*copyQueue // one for each peer in reach, in the mesh's order
	sending    int          // how many copies are active
	lastServed int          // the index of the queue that has last started a copy
}

// queueFor returns nil for a peer that is not in reach.
func (s *copySender) queueFor(peer view.ID) *copyQueue {
	for _, q := range s.queues {
		if q.peer == peer {
			return q
		}
	}
	return nil
}

// onReach makes a queue for each new peer, and fails the copies for the peers that are lost.
func (s *copySender) onReach(reach layers.Reach) {
	idOf := func(q *copyQueue) view.ID { return q.peer }
	meet := func(p layers.Peer) *copyQueue { return &copyQueue{peer: p.ID} }
	var lost []*copyQueue
	s.queues, lost = membership.Follow(s.queues, &reach, idOf, meet)
	for _, q := range lost {
		for _, c := range q.waiting {
			s.report(c, false)
		}
		q.waiting = nil
		if q.active != nil {
			s.finish(q.active, false)
		}
	}
}

func (s *copySender) onCopy(request shard.Copy) {
	q := s.queueFor(request.To)
	if q == nil || !s.place.holds(request.Partition) {
		stack.Up(s.port, shard.Copied{Copy: request})
		return
	}
	q.add(request, false)
	s.startWaiting()
}

// queueRepair queues a copy for a holder whose checksum differs, unless there is one already. The
// caller then calls startWaiting.
func (s *copySender) queueRepair(to view.ID, partition int) {
	q := s.queueFor(to)
	if q == nil || q.isSending(partition) || q.isWaiting(partition) {
		return
	}
	s.port.Log().Debug("checksums differ", "event", logevent.RepairChecksumsDiffer)
	q.add(shard.Copy{Partition: partition, To: to}, true)
}

// cancel fails the copies of a partition that this server is dropping.
func (s *copySender) cancel(partition int) {
	for _, q := range s.queues {
		var kept []*outgoingCopy
		for _, c := range q.waiting {
			if c.request.Partition == partition {
				s.report(c, false)
			} else {
				kept = append(kept, c)
			}
		}
		q.waiting = kept
	}
	// The active ones end last, since each lets a waiting copy start.
	for _, q := range s.queues {
		if q.isSending(partition) {
			s.finish(q.active, false)
		}
	}
}

// startWaiting starts the copies for which there is room. The peers take turns.
func (s *copySender) startWaiting() {
	first := s.lastServed + 1
	for n := range s.queues {
		i := (first + n) % len(s.queues)
		q := s.queues[i]
		if q.active != nil || len(q.waiting) == 0 || s.sending >= maxSending {
			continue
		}
		s.lastServed = i
		s.sending++
		q.active = q.waiting[0]
		q.waiting = q.waiting[1:]
		s.begin(q.active)
	}
}

func (s *copySender) begin(c *outgoingCopy) {
	c.ticket = s.out.newTicket()
	partition := c.request.Partition
	s.doWhileActive(c, func(t *trackedTable) { c.records = t.stats[partition].records() }, func() {
		if c.records == 0 {
			s.finish(c, true)
			return
		}
		s.sendStep(c, stepBegin, nil, func(reply *codec.Reader) {
			c.records = max(c.records, reply.Int(math.MaxInt32))
			s.beginSlice(c, s.span(c).First)
		})
	})
}

// span returns the hashes of the whole partition that is being copied.
func (s *copySender) span(c *outgoingCopy) shard.Span {
	return shard.SpanOf(c.request.Partition, len(s.place.Parts))
}

func (s *copySender) beginSlice(c *outgoingCopy, firstHash uint64) {
	slice := sliceFrom(s.span(c), firstHash, c.records)
	s.doWhileActive(c, func(t *trackedTable) { c.diff = newDiff(t, slice) }, func() { s.nextStep(c) })
}

func (s *copySender) nextStep(c *outgoingCopy) {
	switch {
	case c.diff.hasRecordsToSend():
		s.sendRecords(c)
	case !c.diff.isDone():
		s.compareRanges(c)
	case c.diff.slice.Last < s.span(c).Last:
		s.beginSlice(c, c.diff.slice.Last+1)
	default:
		s.sendStep(c, stepEnd, nil, func(*codec.Reader) { s.finish(c, true) })
	}
}

func (s *copySender) sendRecords(c *outgoingCopy) {
	var body []byte
	s.doWhileActive(c, func(t *trackedTable) { body = c.diff.fetch(t) }, func() {
		s.sendStep(c, stepRecords, body, func(*codec.Reader) { s.nextStep(c) })
	})
}

func (s *copySender) compareRanges(c *outgoingCopy) {
	s.sendStep(c, stepCompare, c.diff.question(), func(reply *codec.Reader) {
		wellFormed := c.diff.applyVerdicts(reply)
		if !wellFormed {
			s.finish(c, false)
			return
		}
		s.nextStep(c)
	})
}

// doWhileActive is [jobQueue.do], but skips then if the copy has ended meanwhile.
func (s *copySender) doWhileActive(c *outgoingCopy, work func(*trackedTable), then func()) {
	s.jobs.do(work, func() {
		if c.queue.active == c {
			then()
		}
	})
}

func (s *copySender) sendStep(c *outgoingCopy, step uint64, body []byte, onReply func(*codec.Reader)) {
	c.onReply = onReply
	s.out.send(c.request.To, body, kindCopyStep, c.ticket, uint64(c.request.Partition), step)
}

// onReply takes a reply from a peer that is in reach.
func (s *copySender) onReply(from view.ID, ticket uint64, msg stack.Message) {
	c := s.queueFor(from).active
	if c == nil || c.ticket != ticket || c.onReply == nil {
		return
	}
	onReply := c.onReply
	c.onReply = nil
	accepted, _ := msg.Pop()
	if accepted != 1 {
		s.finish(c, false)
		return
	}
	onReply(&codec.Reader{Rest: msg.Bytes()})
}

// finish ends an active copy.
func (s *copySender) finish(c *outgoingCopy, ok bool) {
	s.report(c, ok)
	c.queue.active = nil
	s.sending--
	s.startWaiting()
}

func (s *copySender) report(c *outgoingCopy, ok bool) {
	if !c.background {
		stack.Up(s.port, shard.Copied{Copy: c.request, OK: ok})
	}
}
