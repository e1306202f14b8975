package statetransfer

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// chunksInFlight bounds the chunks that one transfer has under way.
const chunksInFlight = 8

// A donor is the role that sends snapshots.
type donor struct {
	port      *stack.Port
	donations []*donation // at most one for each joiner
	// captures has a donation for each snapshot that has been asked for and has not come yet.
	// A donation stays here even if it ends. Otherwise its snapshot would go to a later joiner,
	// for which it may be too old.
	captures queue.Queue[*donation]
	leaving  bool // a Shutdown waits for the donations
	minority bool
}

// A donation is the donor's side of one attempt.
type donation struct {
	joiner   view.ID
	attempt  uint64
	state    io.Reader // nil until the snapshot is taken
	checksum uint32    // covers all that has been sent
	sentAll  bool
}

func (d *donation) isFor(joiner view.ID, attempt uint64) bool {
	return d.joiner == joiner && d.attempt == attempt
}

// onRequest starts a donation, which replaces any earlier one to the same joiner.
func (dr *donor) onRequest(from view.ID, attempt uint64) {
	fresh := &donation{joiner: from, attempt: attempt}
	// The new one is added first, or a shutdown might go ahead when the earlier one ends.
	dr.donations = append(dr.donations, fresh)
	dr.endDonations(func(d *donation) bool { return d.joiner == from && d != fresh })
	dr.captures.Push(fresh)
	stack.Down(dr.port, totalorder.Capture{})
}

func (dr *donor) onSnapshot(s totalorder.Snapshot) {
	if dr.captures.Len() == 0 {
		stack.Down(dr.port, s) // the order layer has asked for this one itself
		return
	}
	d := dr.captures.Pop()
	if !slices.Contains(dr.donations, d) {
		chunk.Close(s.State) // the donation has ended meanwhile
		return
	}
	d.state = s.State
	if d.state == nil {
		d.state = bytes.NewReader(nil)
	}
	dr.port.Log().Debug("donating", "position", s.At.Position, "event", logevent.TransferDonating)
	send(dr.port, d.joiner, kindBegin, d.attempt, codec.Encode(beginning{At: s.At, Size: s.Size}))
	dr.sendChunks(d, chunksInFlight)
}

func (dr *donor) onCredit(from view.ID, attempt uint64) {
	i := slices.IndexFunc(dr.donations, func(d *donation) bool { return d.isFor(from, attempt) })
	if i >= 0 && dr.donations[i].state != nil {
		dr.sendChunks(dr.donations[i], 1)
	}
}

func (dr *donor) onDone(from view.ID, attempt uint64) {
	dr.endDonations(func(d *donation) bool { return d.isFor(from, attempt) })
}

// sendChunks sends count chunks, or as many as are left.
func (dr *donor) sendChunks(d *donation, count int) {
	for range count {
		if d.sentAll {
			return
		}
		data, err := chunk.Read(d.state)
		d.sentAll = errors.Is(err, io.EOF)
		if err != nil && !d.sentAll {
			dr.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
			return
		}
		kind := uint64(kindChunk)
		if d.sentAll {
			kind = kindLast
		}
		d.checksum = crc32.Update(d.checksum, castagnoli, data)
		msg := stack.NewMessage(data)
		msg.Push(uint64(d.checksum))
		send(dr.port, d.joiner, kind, d.attempt, msg)
	}
}

// endDonations drops the donations for which isOver is true, and closes their snapshots.
func (dr *donor) endDonations(isOver func(*donation) bool) {
	dr.donations = slices.DeleteFunc(dr.donations, func(d *donation) bool {
		if !isOver(d) {
			return false
		}
		chunk.Close(d.state)
		return true
	})
	dr.leaveIfDone()
}

func (dr *donor) setMinority(minority bool) {
	dr.minority = minority
	dr.leaveIfDone()
}

func (dr *donor) onShutdown(stack.Shutdown) {
	dr.leaving = true
	dr.leaveIfDone()
}

// leaveIfDone passes on a Shutdown that no longer has to wait.
func (dr *donor) leaveIfDone() {
	mustWait := len(dr.donations) > 0 && !dr.minority
	if dr.leaving && !mustWait {
		dr.leaving = false
		stack.Down(dr.port, stack.Shutdown{})
	}
}

// closeSnapshots runs when the stack stops.
func (dr *donor) closeSnapshots() {
	for _, d := range dr.donations {
		chunk.Close(d.state)
	}
}
