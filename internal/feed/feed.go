// Package feed is how the layers that replicate cells over a mesh keep them, and send their
// peers those that change.
//
// A peer that asks is sent all cells, and from then on each that is touched. A cell that
// changes again before it has gone goes once, so what waits is bounded by the cells.
package feed

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message. The layer numbers its own from FirstKind on.
const (
	kindAsk    = iota + 1 // then a ticket
	kindChunk             // then the ticket of the copy that it completes, or 0; and cells, each after its key
	kindCredit            // a chunk has been merged
	FirstKind
)

const (
	chunkSize      = 64 << 10 // short of one more cell
	chunksInFlight = 4
	// A touched cell goes at the next Flush, or after linger.
	linger = 50 * time.Millisecond
)

// An Owner is the layer that a feed serves.
type Owner[V any] interface {
	// Encode appends a cell.
	Encode(buf []byte, cell *V) []byte
	// Merge reads one that a peer has sent.
	Merge(from view.ID, key uint64, in *codec.Reader)
	// Copied says that all has come that the peer had when it was asked.
	Copied(from view.ID, ticket uint64)
}

// A Feed is one process's cells.
type Feed[V any] struct {
	owner   Owner[V]
	port    *stack.Port
	flusher *stack.Task
	timer   *stack.Timer
	timed   bool

	index   map[uint64]Index
	cells   []keyed[V]
	streams []*stream
	changed layers.Changed
}

// An Index is a cell's place in its feed.
type Index uint32

type keyed[V any] struct {
	key  uint64
	cell V
}

type stream struct {
	to       view.ID
	queue    queue.Queue[Index]
	queued   []bool
	inFlight int
	ticket   uint64 // of the copy under way, or zero
	owed     int    // how much of the queue belongs to that
}

// New is for a layer's Attach.
func New[V any](p *stack.Port, owner Owner[V]) *Feed[V] {
	f := &Feed[V]{owner: owner, port: p, index: map[uint64]Index{}}
	f.flusher = p.NewTask(func() {
		for _, s := range f.streams {
			f.pump(s)
		}
	})
	f.timer = p.NewTimer(func() {
		f.timed = false
		f.Flush()
	})
	p.Gauge("cells", "Keys that have been written.", func() float64 { return float64(len(f.cells)) })
	codec.PassSends(p)
	return f
}

// Find returns a cell, or nil. It is good until the next Make.
func (f *Feed[V]) Find(key uint64) *V {
	if i, ok := f.index[key]; ok {
		return &f.cells[i].cell
	}
	return nil
}

// Make is Find that adds a cell which is missing.
func (f *Feed[V]) Make(key uint64) (Index, *V) {
	i, ok := f.index[key]
	if !ok {
		i = Index(len(f.cells))
		f.index[key], f.cells = i, append(f.cells, keyed[V]{key: key})
	}
	return i, &f.cells[i].cell
}

// Touch has a cell sent to all peers but one.
func (f *Feed[V]) Touch(i Index, except view.ID) {
	for _, s := range f.streams {
		if s.to != except {
			if s.push(i); !f.timed {
				f.timed = true
				f.timer.After(linger)
			}
		}
	}
}

func (s *stream) push(i Index) {
	if int(i) >= len(s.queued) {
		s.queued = append(s.queued, make([]bool, int(i)+1-len(s.queued))...)
	}
	if !s.queued[i] {
		s.queued[i] = true
		s.queue.Push(i)
	}
}

// Flush sends what has been touched, at the end of the turn.
func (f *Feed[V]) Flush() { f.flusher.Schedule() }

// Idle reports whether every peer in reach has asked, and has merged all that has been touched.
func (f *Feed[V]) Idle(r *layers.Reach) bool {
	return len(f.streams) >= len(r.Others) && !slices.ContainsFunc(f.streams, func(s *stream) bool { return s.inFlight+s.queue.Len() > 0 })
}

// Show notes a cell's value for the application, and how many more writes it reflects.
func (f *Feed[V]) Show(key uint64, value string, writes uint64) {
	f.changed.Cells, f.changed.Writes = append(f.changed.Cells, layers.Cell{Key: key, Value: value}), f.changed.Writes+writes
}

// Publish sends up what has been shown.
func (f *Feed[V]) Publish() {
	if len(f.changed.Cells) > 0 {
		stack.Up(f.port, f.changed)
		f.changed.Cells = nil
	}
}

// Follow drops the peers that are out of reach.
func (f *Feed[V]) Follow(r *layers.Reach) {
	f.streams = slices.DeleteFunc(f.streams, func(s *stream) bool { return !r.Has(s.to) })
}

// Ask has a peer send all its cells. The ticket is not zero, and replaces any earlier one.
func (f *Feed[V]) Ask(peer view.ID, ticket uint64) {
	stack.Down(f.port, layers.Send{To: peer, Msg: codec.Header(kindAsk, ticket)})
}

// Receive handles a message, unless its kind is the layer's, which it then takes off and returns.
func (f *Feed[V]) Receive(e *layers.Receive) (kind uint64) {
	kind, ok := e.Msg.Pop()
	at := slices.IndexFunc(f.streams, func(s *stream) bool { return s.to == e.From })
	var ticket uint64
	switch {
	case kind >= FirstKind:
		return kind
	case ok && kind == layers.Passing:
		stack.Up(f.port, *e)
	case kind == kindAsk && codec.Pop(&e.Msg, &ticket):
		if at < 0 {
			at, f.streams = len(f.streams), append(f.streams, &stream{to: e.From})
		}
		s := f.streams[at]
		for i := range f.cells {
			s.push(Index(i))
		}
		s.ticket, s.owed = ticket, s.queue.Len()
		f.pump(s)
	case kind == kindChunk && codec.Pop(&e.Msg, &ticket):
		for in := (codec.Reader{Rest: e.Msg.Bytes()}); in.More(); {
			f.owner.Merge(e.From, in.Uvarint(1<<64-1), &in)
		}
		f.Publish()
		if stack.Down(f.port, layers.Send{To: e.From, Msg: codec.Header(kindCredit)}); ticket != 0 {
			f.owner.Copied(e.From, ticket)
		}
	case kind == kindCredit && at >= 0:
		f.streams[at].inFlight = max(f.streams[at].inFlight-1, 0)
		f.pump(f.streams[at])
	}
	return 0
}

func (f *Feed[V]) pump(s *stream) {
	for ; s.inFlight < chunksInFlight && (s.queue.Len() > 0 || s.ticket != 0); s.inFlight++ {
		var buf []byte
		for ; s.queue.Len() > 0 && len(buf) < chunkSize; s.owed-- {
			i := s.queue.Pop()
			s.queued[i] = false
			buf = f.owner.Encode(binary.AppendUvarint(buf, f.cells[i].key), &f.cells[i].cell)
		}
		msg, completed := stack.NewMessage(buf), uint64(0)
		if s.owed <= 0 {
			completed, s.ticket = s.ticket, 0
		}
		codec.Push(&msg, kindChunk, completed)
		stack.Down(f.port, layers.Send{To: s.to, Msg: msg})
	}
}
