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
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A donation is the donor's side of a transfer.
type donation struct {
	joiner   view.ID
	attempt  uint64
	state    io.Reader // nil until the snapshot is taken
	checksum uint32
	done     bool // all is sent
}

func (l *layer) onRequest(from view.ID, attempt uint64) {
	if !l.view.IsMember(l.self) {
		return
	}
	fresh := &donation{joiner: from, attempt: attempt}
	l.donations = append(l.donations, fresh)
	l.endDonations(func(d *donation) bool { return d.joiner == from && d != fresh })
	l.captures.Push(fresh)
	stack.Down(l.port, totalorder.Capture{})
}

func (l *layer) onSnapshot(s totalorder.Snapshot) {
	if l.captures.Len() == 0 {
		stack.Down(l.port, s) // the order layer wants it for itself
		return
	}
	d := l.captures.Pop()
	if !slices.Contains(l.donations, d) {
		chunk.Close(s.State)
		return
	}
	if d.state = s.State; d.state == nil {
		d.state = bytes.NewReader(nil)
	}
	l.port.Log().Debug("donating", "position", s.At.Position)
	l.send(d.joiner, kindBegin, d.attempt, codec.Encode(beginning{s.At, s.Size}))
	l.sendChunks(d, chunksInFlight)
}

func (l *layer) onCredit(from view.ID, attempt uint64) {
	i := slices.IndexFunc(l.donations, func(d *donation) bool { return d.joiner == from && d.attempt == attempt })
	if i >= 0 && l.donations[i].state != nil {
		l.sendChunks(l.donations[i], 1)
	}
}

func (l *layer) sendChunks(d *donation, count int) {
	for ; count > 0 && !d.done; count-- {
		data, err := chunk.Read(d.state)
		if d.done = errors.Is(err, io.EOF); err != nil && !d.done {
			l.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
			return
		}
		kind := uint64(kindChunk)
		if d.done {
			kind = kindLast
		}
		d.checksum = crc32.Update(d.checksum, castagnoli, data)
		msg := stack.NewMessage(data)
		msg.Push(uint64(d.checksum))
		l.send(d.joiner, kind, d.attempt, msg)
	}
}

// endDonations drops those that are over.
func (l *layer) endDonations(over func(*donation) bool) {
	l.donations = slices.DeleteFunc(l.donations, func(d *donation) bool {
		if !over(d) {
			return false
		}
		chunk.Close(d.state)
		return true
	})
	l.leaveIfDone()
}

func (l *layer) leaveIfDone() {
	if l.leaving && (len(l.donations) == 0 || l.minority) {
		l.leaving = false
		stack.Down(l.port, stack.Shutdown{})
	}
}
