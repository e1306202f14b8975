package fragment

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// A snapshot has a preamble in front of the application's state. Raft stores it. Its numbers have
// the least significant byte first.
//
//	header             "frag", the version (4 bytes), the number of incomplete messages (4)
//	for each message   its sender (8), its size (4), how many bytes have arrived (4), those bytes
const (
	magic             = "frag"
	formatVersion     = 1
	headerSize        = 12
	messageHeaderSize = 16
)

// maxCaptures bounds the snapshots that the layers above may hold back. Each joiner asks for one, and
// again whenever it loses patience.
const maxCaptures = 4096

// A capture is the incomplete messages at the place of a snapshot. It shares their bytes.
type capture struct {
	at       totalorder.Checkpoint
	messages []incomplete
}

func (c *capture) isAt(at totalorder.Checkpoint) bool {
	return c.at.Position == at.Position && bytes.Equal(c.at.Order, at.Order)
}

// preamble returns readers that together give the preamble, and its size.
func (c *capture) preamble() (parts []io.Reader, size int64) {
	header := binary.LittleEndian.AppendUint32([]byte(magic), formatVersion)
	header = binary.LittleEndian.AppendUint32(header, uint32(len(c.messages)))
	parts = append(parts, bytes.NewReader(header))
	size = headerSize
	for _, m := range c.messages {
		fields := binary.LittleEndian.AppendUint64(nil, uint64(m.from))
		fields = binary.LittleEndian.AppendUint32(fields, uint32(m.size))
		fields = binary.LittleEndian.AppendUint32(fields, uint32(len(m.data)))
		parts = append(parts, bytes.NewReader(fields), bytes.NewReader(m.data))
		size += int64(messageHeaderSize + len(m.data))
	}
	return parts, size
}

// A saver puts the incomplete messages into each snapshot. It captures them as the snapshot goes up,
// because deliveries go on while the application holds it back.
type saver struct {
	port      *stack.Port
	assembler *assembler
	captures  queue.Queue[capture] // of the snapshots that have yet to come down
}

func (s *saver) attach(p *stack.Port, a *assembler) {
	s.port = p
	s.assembler = a
	p.Bound("snapshots held back above", maxCaptures, s.captures.Len)
	stack.WatchEchoUp(p, s.onSnapshotAsked)
	stack.OnDown(p, s.onSnapshot)
}

func (s *saver) onSnapshotAsked(e totalorder.Snapshot) {
	if s.captures.Len() == maxCaptures {
		s.port.Fail(fmt.Errorf("the layers above have not passed on the last %d snapshots", maxCaptures))
		return
	}
	s.captures.Push(capture{at: e.At, messages: slices.Clone(s.assembler.messages)})
}

func (s *saver) onSnapshot(e totalorder.Snapshot) {
	c, ok := s.takeCapture(e.At)
	if !ok {
		chunk.Close(e.State)
		s.port.Fail(fmt.Errorf("the snapshot at position %d is out of order, or nobody has asked for it",
			e.At.Position))
		return
	}
	parts, size := c.preamble()
	if e.State != nil {
		parts = append(parts, e.State)
	}
	isSizeKnown := e.State == nil || e.Size > 0
	if isSizeKnown {
		e.Size += size
	}
	e.State = prefixedState{Reader: io.MultiReader(parts...), application: e.State}
	stack.Down(s.port, e)
}

// takeCapture also drops the captures of earlier snapshots, which a layer above has kept for itself.
func (s *saver) takeCapture(at totalorder.Checkpoint) (capture, bool) {
	for s.captures.Len() > 0 {
		c := s.captures.Pop()
		if c.isAt(at) {
			return c, true
		}
	}
	return capture{}, false
}

// A prefixedState reads a preamble, and then the application's state.
type prefixedState struct {
	io.Reader
	application io.Reader
}

func (s prefixedState) Close() error {
	chunk.Close(s.application)
	return nil
}
