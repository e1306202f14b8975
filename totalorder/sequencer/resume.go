package sequencer

import (
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// The order is uniform, so what an excluded member has delivered is the start of its group's
// sequence. When it is admitted again it fetches the rest from the leader's tail, a piece at a
// time, and delivers each piece as it comes. The leader keeps no record of that. If the tail does
// not reach back far enough, the process asks for the whole state.

// pieceSize is where a piece of the tail is closed. One batch may pass it.
const pieceSize = layers.MaxChunk

// A fetch is the joiner's side.
type fetch struct {
	donor view.ID
	from  uint64 // the position at which it began
	bytes int64
	held  bool // the next request waits until the layers above take deliveries again
}

// resumable reports whether the layers above can go on from the state that they have. One that
// knows only of Restore may have dropped its state, or may wait for that event.
func resumable(p *stack.Port) bool {
	restoring := stack.Subscribers[totalorder.Restore](p)
	resuming := stack.Subscribers[totalorder.Resumed](p)
	return len(restoring) > 0 && !slices.ContainsFunc(restoring, func(name string) bool {
		return !slices.Contains(resuming, name)
	})
}

func (l *layer) usesTail() bool { return l.resumable && l.view.Level >= level.Tail }

// catchUp starts a joiner on what it lacks.
func (l *layer) catchUp() {
	l.sequence.Await()
	if !l.usesTail() || l.stateOf != l.view.Group {
		l.needState()
		return
	}
	l.fetch = &fetch{from: l.delivered.position}
	l.askForTail()
}

func (l *layer) needState() {
	l.fetch, l.stateOf = nil, 0
	l.tail = tail{}
	stack.Up(l.port, totalorder.NeedState{})
}

func (l *layer) askForTail() {
	l.fetch.donor = l.view.Leader().ID
	l.fetch.held = l.holds.On()
	if l.fetch.held {
		return
	}
	stack.Down(l.port, layers.Send{To: l.fetch.donor, Msg: codec.Header(kindAsk, l.delivered.position)})
}

// onHold has the fetch go at the pace of the layers above, as the senders do.
func (l *layer) onHold(h layers.Hold) {
	l.holds.Update(h)
	stack.Down(l.port, h)
	if l.fetch != nil && l.fetch.held {
		l.askForTail()
	}
}

// onAsk is the donor's side.
func (l *layer) onAsk(from view.ID, msg stack.Message) {
	position, ok := msg.Pop()
	i, found := l.tail.find(position)
	if !ok || l.sequence.Waiting() || !found && position != l.delivered.position {
		stack.Down(l.port, layers.Send{To: from, Msg: codec.Header(kindNoTail)})
		return
	}
	var piece []byte
	for ; i < l.tail.batches.Len(); i++ {
		b := l.tail.batches.At(i)
		if len(piece) > 0 && len(piece)+b.Cost() > pieceSize {
			break
		}
		ordered := b.Message(b.Position, uint64(b.Sender))
		piece = ordered.AppendTo(binary.AppendUvarint(piece, uint64(ordered.Len())))
	}
	answer := stack.NewMessage(piece)
	codec.Push(&answer, kindPiece, codec.Flag(i == l.tail.batches.Len()))
	stack.Down(l.port, layers.Send{To: from, Msg: answer})
}

func (l *layer) onNoTail() {
	l.port.Log().Info("it has missed more than the others have kept; asking for the whole state")
	l.needState()
}

func (l *layer) onPiece(msg stack.Message) {
	last, _ := msg.Pop()
	l.fetch.bytes += int64(msg.Len())
	for rest := msg.Bytes(); len(rest) > 0; {
		var b batch.Placed
		ordered, after, ok := codec.Cut(rest)
		if !ok || !parseOrdered(&b, stack.NewMessage(ordered)) {
			l.port.Fail(codec.UnknownKind(kindPiece))
			return
		}
		l.sequence.Fill(&b)
		rest = after
	}
	position := l.delivered.position
	if last == 0 && !l.sequence.Queued(position) {
		l.sequence.Restoring(totalorder.Restoring{Position: position, Bytes: l.fetch.bytes})
		l.askForTail()
		return
	}
	l.port.Log().Info("fetched what it had missed", "messages", position-l.fetch.from, "bytes", l.fetch.bytes)
	l.fetch = nil
	stack.Up(l.port, totalorder.Resumed{Position: position})
	l.sequence.Restored(position)
}
