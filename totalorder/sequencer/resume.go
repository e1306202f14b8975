package sequencer

import (
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// The order is uniform, so what an excluded member has delivered is a prefix of its group's
// sequence. When the member is admitted again, it fetches the rest from the leader's tail, a piece
// at a time, and delivers each piece as it comes. The leader keeps no record of a fetch. If the
// tail does not reach back far enough, the member asks for the whole state.

// A fetch is the state of a joiner that is fetching the tail.
type fetch struct {
	donor  view.ID
	from   uint64 // the position at which the fetch began
	bytes  int64  // how much has arrived
	paused bool   // the next request waits until the layers above take deliveries again
}

// resumable reports whether the layers above can go on from the state that they have. A layer that
// subscribes to Restore and not to Resumed may have dropped its state, or may wait for a Restore.
func resumable(p *stack.Port) bool {
	restoring := stack.Subscribers[totalorder.Restore](p)
	resuming := stack.Subscribers[totalorder.Resumed](p)
	for _, name := range restoring {
		if !slices.Contains(resuming, name) {
			return false
		}
	}
	return len(restoring) > 0
}

func (l *layer) usesTail() bool { return l.resumable && l.view.Level >= level.Tail }

// catchUp runs on a process that has just been admitted. It fetches the tail if the process has an
// earlier state of this group, and otherwise asks for a snapshot.
func (l *layer) catchUp() {
	l.sequence.Await()
	if !l.usesTail() || l.stateGroup != l.view.Group {
		l.requestSnapshot()
		return
	}
	l.fetch = &fetch{from: l.delivered.position}
	l.requestPiece()
}

func (l *layer) requestSnapshot() {
	l.fetch = nil
	l.stateGroup = 0
	l.tail = tail{}
	stack.Up(l.port, totalorder.NeedState{})
}

func (l *layer) requestPiece() {
	l.fetch.donor = l.view.Leader().ID
	l.fetch.paused = l.holds.On()
	if l.fetch.paused {
		return
	}
	stack.Down(l.port, layers.Send{To: l.fetch.donor, Msg: codec.Header(kindFetch, l.delivered.position)})
}

// onHold resumes a paused fetch. Like the group's senders, a fetch goes at the pace of the layers
// above.
func (l *layer) onHold(h layers.Hold) {
	l.holds.Update(h)
	stack.Down(l.port, h)
	if l.fetch != nil && l.fetch.paused {
		l.requestPiece()
	}
}

// onFetch runs on the donor, and answers with the next piece of its tail.
func (l *layer) onFetch(from view.ID, msg stack.Message) {
	position, ok := msg.Pop()
	first, inTail := l.tail.find(position)
	hasTheRest := inTail || position == l.delivered.position
	if !ok || l.sequence.Waiting() || !hasTheRest {
		stack.Down(l.port, layers.Send{To: from, Msg: codec.Header(kindNoTail)})
		return
	}
	piece, last := l.tail.piece(first)
	answer := stack.NewMessage(piece)
	codec.Push(&answer, kindPiece, codec.Flag(last))
	stack.Down(l.port, layers.Send{To: from, Msg: answer})
}

func (l *layer) onNoTail() {
	l.port.Log().Info("it has missed more than the others have kept; asking for the whole state",
		"event", logevent.SequencerTailTooShort)
	l.requestSnapshot()
}

// onPiece delivers a piece of the tail. The fetch is over when the donor has no more, or when the
// rest is already in the queue of batches that were cast since this process was admitted.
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
		l.sequence.DeliverMissed(&b)
		rest = after
	}
	position := l.delivered.position
	if last == 0 && !l.sequence.QueueReaches(position) {
		l.sequence.Restoring(totalorder.Restoring{Position: position, Bytes: l.fetch.bytes})
		l.requestPiece()
		return
	}
	l.port.Log().Info("fetched what it had missed",
		"messages", position-l.fetch.from, "bytes", l.fetch.bytes, "event", logevent.SequencerTailFetched)
	l.fetch = nil
	stack.Up(l.port, totalorder.Resumed{Position: position})
	l.sequence.Restored(position)
}
