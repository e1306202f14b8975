// Package feed keeps the cells of a layer that replicates them over a mesh, and sends each peer the
// cells that change.
//
// A peer that requests a copy is sent all cells, and from then on each cell that the layer spreads.
// A cell that changes again before it has been sent is sent only once, so the number of cells bounds
// what waits for a peer.
//
//	peer                                   this process
//	 | -- request: ticket 7 ----------------> |
//	 | <- chunk: some cells ----------------- |
//	 | -- credit ---------------------------> |
//	 | <- chunk: the rest; completes 7 ------ |   the peer's Owner.Copied is called
//	 | -- credit ---------------------------> |
//	 | <- chunk: cells spread since then ---- |
package feed

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message, each with what follows it.
const (
	kindRequest = iota + 1 // a ticket
	kindChunk              // the ticket of the copy that it completes, or 0; and cells, each after its key
	kindCredit             // nothing: a chunk has been merged
	// FirstKind is the first kind that the layer may use for its own messages.
	FirstKind
)

const (
	// A chunk ends with the cell that takes it to chunkSize bytes or beyond.
	chunkSize = 64 << 10
	// A cell that is spread is sent at the next Flush, or at the latest after linger.
	linger = 50 * time.Millisecond
)

// An Owner is the layer that a feed serves.
type Owner[V any] interface {
	// Encode appends a cell to buf.
	Encode(buf []byte, cell *V) []byte
	// Merge reads one cell that a peer has sent, and merges it with the owner's.
	Merge(from view.ID, key uint64, in *codec.Reader)
	// Copied reports that every cell has arrived that the peer had when it got the request.
	Copied(from view.ID, ticket uint64)
}

// A Feed is one process's cells.
type Feed[V any] struct {
	owner Owner[V]
	port  *stack.Port

	index map[uint64]Index // by key
	cells []keyed[V]

	streams     []*stream // one for each peer that has requested a copy
	flusher     *stack.Task
	lingerTimer *stack.Timer
	lingering   bool // the timer is set

	changed layers.Changed // what the application has yet to be told
}

// An Index is a cell's place in its feed.
type Index uint32

type keyed[V any] struct {
	key  uint64
	cell V
}

// New returns an empty feed. A layer calls it from Attach.
func New[V any](p *stack.Port, owner Owner[V]) *Feed[V] {
	f := &Feed[V]{owner: owner, port: p, index: map[uint64]Index{}}
	f.flusher = p.NewTask(func() {
		for _, s := range f.streams {
			f.sendChunks(s)
		}
	})
	f.lingerTimer = p.NewTimer(func() {
		f.lingering = false
		f.Flush()
	})
	p.Gauge("cells", "Keys that have been written.", func() float64 { return float64(len(f.cells)) })
	codec.PassSends(p)
	return f
}

// Find returns a cell, or nil. The pointer is valid until the next FindOrAdd.
func (f *Feed[V]) Find(key uint64) *V {
	if i, ok := f.index[key]; ok {
		return &f.cells[i].cell
	}
	return nil
}

// FindOrAdd is like Find, but adds an empty cell if there is none.
func (f *Feed[V]) FindOrAdd(key uint64) (Index, *V) {
	i, ok := f.index[key]
	if !ok {
		i = Index(len(f.cells))
		f.index[key] = i
		f.cells = append(f.cells, keyed[V]{key: key})
	}
	return i, &f.cells[i].cell
}

// Spread queues a cell for every peer but one. An except of zero leaves out nobody.
func (f *Feed[V]) Spread(i Index, except view.ID) {
	for _, s := range f.streams {
		if s.to == except {
			continue
		}
		s.push(i)
		if !f.lingering {
			f.lingering = true
			f.lingerTimer.After(linger)
		}
	}
}

// Flush has the queued cells sent at the end of the turn.
func (f *Feed[V]) Flush() { f.flusher.Schedule() }

// Idle reports whether every peer in reach has requested a copy, and has merged all that was queued for it.
func (f *Feed[V]) Idle(r *layers.Reach) bool {
	if len(f.streams) < len(r.Others) {
		return false
	}
	for _, s := range f.streams {
		if !s.idle() {
			return false
		}
	}
	return true
}

// NoteChange records a cell's new value for the application, and how many more writes the value reflects.
func (f *Feed[V]) NoteChange(key uint64, value string, writes uint64) {
	f.changed.Cells = append(f.changed.Cells, layers.Cell{Key: key, Value: value})
	f.changed.Writes += writes
}

// PublishChanges sends up the changes that have been noted.
func (f *Feed[V]) PublishChanges() {
	if len(f.changed.Cells) > 0 {
		stack.Up(f.port, f.changed)
		f.changed.Cells = nil
	}
}

// Follow drops the peers that are out of reach.
func (f *Feed[V]) Follow(r *layers.Reach) {
	f.streams = slices.DeleteFunc(f.streams, func(s *stream) bool { return !r.Has(s.to) })
}

// RequestCopy asks a peer for all its cells. The ticket must not be zero, and replaces any earlier one.
func (f *Feed[V]) RequestCopy(peer view.ID, ticket uint64) {
	stack.Down(f.port, layers.Send{To: peer, Msg: codec.Header(kindRequest, ticket)})
}

// Receive takes the kind off a message. If the kind is one of the layer's, it returns that. Otherwise
// it handles the message, or passes it up, and returns zero.
func (f *Feed[V]) Receive(e *layers.Receive) (layerKind uint64) {
	kind, ok := e.Msg.Pop()
	if !ok {
		return 0
	}
	switch kind {
	case layers.Passing:
		stack.Up(f.port, *e)
	case kindRequest:
		f.onRequest(e.From, &e.Msg)
	case kindChunk:
		f.onChunk(e.From, &e.Msg)
	case kindCredit:
		f.onCredit(e.From)
	default:
		return kind
	}
	return 0
}

func (f *Feed[V]) onRequest(from view.ID, msg *stack.Message) {
	ticket, ok := msg.Pop()
	if !ok {
		return
	}
	s := f.streamTo(from)
	if s == nil {
		s = &stream{to: from}
		f.streams = append(f.streams, s)
	}
	s.beginCopy(ticket, len(f.cells))
	f.sendChunks(s)
}

func (f *Feed[V]) onChunk(from view.ID, msg *stack.Message) {
	completed, ok := msg.Pop()
	if !ok {
		return
	}
	in := codec.Reader{Rest: msg.Bytes()}
	for in.More() {
		key := in.Uvarint(math.MaxUint64)
		f.owner.Merge(from, key, &in)
	}
	f.PublishChanges()
	stack.Down(f.port, layers.Send{To: from, Msg: codec.Header(kindCredit)})
	if completed != 0 {
		f.owner.Copied(from, completed)
	}
}

func (f *Feed[V]) onCredit(from view.ID) {
	if s := f.streamTo(from); s != nil {
		s.credit()
		f.sendChunks(s)
	}
}

func (f *Feed[V]) streamTo(peer view.ID) *stream {
	for _, s := range f.streams {
		if s.to == peer {
			return s
		}
	}
	return nil
}

// sendChunks sends as much of a stream as its window allows.
func (f *Feed[V]) sendChunks(s *stream) {
	for s.ready() {
		var buf []byte
		for s.queue.Len() > 0 && len(buf) < chunkSize {
			next := &f.cells[s.pop()]
			buf = binary.AppendUvarint(buf, next.key)
			buf = f.owner.Encode(buf, &next.cell)
		}
		completed := s.endChunk()
		msg := stack.NewMessage(buf)
		codec.Push(&msg, kindChunk, completed)
		stack.Down(f.port, layers.Send{To: s.to, Msg: msg})
	}
}
