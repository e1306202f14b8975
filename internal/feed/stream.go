package feed

import (
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// maxChunksInFlight bounds the chunks that a peer has been sent and has not credited.
const maxChunksInFlight = 4

// A stream is what remains to be sent to one peer. It holds the indexes of cells, not their values.
type stream struct {
	to       view.ID
	queue    queue.Queue[Index]
	queued   []bool // by index: whether the cell is in the queue
	inFlight int    // chunks

	// A copy of all cells is complete once copyLeft more cells have left the queue.
	copyTicket uint64 // zero if no copy is under way
	copyLeft   int
}

// push queues a cell, unless it is queued already.
func (s *stream) push(i Index) {
	if missing := int(i) + 1 - len(s.queued); missing > 0 {
		s.queued = append(s.queued, make([]bool, missing)...)
	}
	if !s.queued[i] {
		s.queued[i] = true
		s.queue.Push(i)
	}
}

func (s *stream) pop() Index {
	i := s.queue.Pop()
	s.queued[i] = false
	s.copyLeft--
	return i
}

// beginCopy queues all of the given number of cells. It replaces any copy that is under way.
func (s *stream) beginCopy(ticket uint64, cells int) {
	for i := range cells {
		s.push(Index(i))
	}
	s.copyTicket = ticket
	s.copyLeft = s.queue.Len()
}

// ready reports whether a chunk is due and may be sent. A copy needs a chunk even if there are no cells.
func (s *stream) ready() bool {
	return s.inFlight < maxChunksInFlight && (s.queue.Len() > 0 || s.copyTicket != 0)
}

// endChunk counts a chunk as sent, and returns the ticket of the copy that it completes, or zero.
func (s *stream) endChunk() (completed uint64) {
	s.inFlight++
	if s.copyLeft <= 0 {
		completed = s.copyTicket
		s.copyTicket = 0
	}
	return completed
}

// credit records that the peer has merged a chunk.
func (s *stream) credit() { s.inFlight = max(s.inFlight-1, 0) }

// idle reports whether the peer has merged all that was queued.
func (s *stream) idle() bool { return s.inFlight == 0 && s.queue.Len() == 0 }
