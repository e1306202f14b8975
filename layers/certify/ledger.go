package certify

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
)

// A ledger is the layer's replicated state.
type ledger struct {
	history transaction.History
	costs   queue.Queue[int] // of each transaction in it
	cost    int
}

func (g *ledger) add(changes []transaction.Key, cost int) {
	g.history.Add(changes)
	g.costs.Push(cost)
	g.cost += cost
}

func (g *ledger) forget(horizon uint64) {
	for at := g.history.Horizon(); at < horizon; at++ {
		g.cost -= g.costs.Pop()
	}
	g.history.Forget(horizon)
}

// A snapshot is the format, in one byte; the size of the ledger, in four; the ledger; and
// the application's state. The ledger is the horizon, then each transaction's cost and keys.
const (
	format        = 1
	headerSize    = 5
	maxMaxHistory = 1 << 30
	maxLedger     = maxMaxHistory / (keyCost / 16)
)

func (g *ledger) encode() []byte {
	buf := binary.AppendUvarint([]byte{format, 0, 0, 0, 0}, g.history.Horizon())
	for i, keys := range g.history.Commits() {
		buf = appendKeys(binary.AppendUvarint(buf, uint64(*g.costs.At(i))), keys)
	}
	binary.LittleEndian.PutUint32(buf[1:], uint32(len(buf)-headerSize))
	return buf
}

func ledgerSize(header []byte) (int, error) {
	size := binary.LittleEndian.Uint32(header[1:])
	switch {
	case header[0] != format:
		return 0, fmt.Errorf("it has format %d, and this program reads %d", header[0], format)
	case size > maxLedger:
		return 0, errDamaged
	}
	return int(size), nil
}

var errDamaged = errors.New("it is damaged or incomplete")

func decodeLedger(data []byte) (*ledger, error) {
	g, in := &ledger{}, reader{data: data}
	for g.history.Forget(in.number()); len(in.data) > 0 && !in.short; {
		cost := in.number()
		in.short = in.short || cost > maxMaxHistory
		g.add(in.keys(), int(cost))
	}
	if in.short {
		return nil, errDamaged
	}
	return g, nil
}

// SkipHistory reads this layer's part of a snapshot, such as that in a backup. What
// follows is the application's.
func SkipHistory(snapshot io.Reader) error {
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(snapshot, header); err != nil {
		return err
	}
	size, err := ledgerSize(header)
	if err == nil {
		_, err = io.CopyN(io.Discard, snapshot, int64(size))
	}
	return err
}

type prefixed struct {
	io.Reader
	state io.Reader
}

func (p prefixed) Close() error { chunk.Close(p.state); return nil }

// onSnapshot relies on the application not to hold the event back.
func (l *layer) onSnapshot(s totalorder.Snapshot) {
	own, state := l.encode(), s.State
	if state == nil {
		state = bytes.NewReader(nil)
	}
	if s.State = (prefixed{io.MultiReader(bytes.NewReader(own), state), state}); s.Size > 0 {
		s.Size += int64(len(own))
	}
	stack.Down(l.port, s)
}

func (l *layer) onRestore(e totalorder.Restore) error {
	if e.First {
		l.restoring, l.restored = nil, nil
	}
	if e.First = l.restored == nil; e.First {
		rest, err := l.gather(e.Data)
		if err != nil || l.restored == nil && !e.Last {
			return err
		}
		e.Data = rest
	}
	if e.Last {
		if l.restored == nil || l.restored.cost > l.cfg.MaxHistory {
			return errDamaged
		}
		l.ledger, l.restored = *l.restored, nil
	}
	stack.Up(l.port, e)
	return nil
}

// gather takes a piece of a snapshot. Once the ledger is whole, it sets restored and
// returns what follows.
func (l *layer) gather(data []byte) (rest []byte, err error) {
	if l.restoring = append(l.restoring, data...); len(l.restoring) < headerSize {
		return nil, nil
	}
	size, err := ledgerSize(l.restoring)
	if body := l.restoring[headerSize:]; err == nil && len(body) >= size {
		l.restored, err = decodeLedger(body[:size])
		rest, l.restoring = body[size:], nil
	}
	return rest, err
}
