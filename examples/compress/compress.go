// Package compress is a layer that compresses a group's messages with DEFLATE. Append it to any
// ready-made stack of package group. Direct messages and snapshots pass by as they are.
package compress

import (
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// maxSize bounds a message once it is decompressed. It is the most that package fragment carries.
	maxSize = 64<<20 + layers.MaxHeaders
	// minSize is the smallest message that is worth an attempt.
	minSize = 64

	// plain is the header of a message that is sent as it is, and takes one byte. The header of any
	// other message is its size before it was compressed.
	plain = 0
)

type layer struct {
	port   *stack.Port
	writer *flate.Writer // kept, because a new one costs a megabyte
	saved  *stack.Counter
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "compress", Needs: []stack.Guarantee{layers.Views}}
}

func (l *layer) Attach(p *stack.Port) (err error) {
	l.port = p
	l.saved = p.NewCounter("saved_bytes_total", "Bytes by which this process's messages have shrunk.")
	l.writer, err = flate.NewWriter(nil, flate.BestSpeed)
	if err != nil {
		return err
	}
	// The group's messages are broadcasts above an order layer, and casts anywhere else.
	if p.Has(totalorder.Order) {
		stack.OnDown(p, func(b totalorder.Broadcast) {
			b.Msg = l.compress(b.Msg)
			stack.Down(p, b)
		})
		stack.OnUp(p, func(d totalorder.Deliver) {
			d.Msg = l.mustDecompress(d.Msg)
			stack.Up(p, d)
		})
		return nil
	}
	stack.OnDown(p, func(c layers.Cast) {
		c.Msg = l.compress(c.Msg)
		stack.Down(p, c)
	})
	stack.OnUp(p, func(d layers.Deliver) {
		d.Msg = l.mustDecompress(d.Msg)
		stack.Up(p, d)
	})
	return nil
}

// compress returns the shorter form of a message, with the headers of the layers above inside it.
func (l *layer) compress(msg stack.Message) stack.Message {
	size := msg.Len()
	if size >= minSize && size <= maxSize {
		var out bytes.Buffer
		l.writer.Reset(&out)
		_, _ = l.writer.Write(msg.Bytes()) // a bytes.Buffer cannot fail
		_ = l.writer.Close()
		packed := stack.NewMessage(out.Bytes())
		packed.Push(uint64(size))
		if packed.Len() < size {
			l.saved.Add(uint64(size - packed.Len()))
			return packed
		}
	}
	msg.Push(plain)
	return msg
}

// mustDecompress stops the stack at a message that it cannot read, so that no layer above sees that
// delivery. To drop the message instead would leave a gap in what the group guarantees.
func (l *layer) mustDecompress(msg stack.Message) stack.Message {
	msg, err := decompress(msg)
	if err != nil {
		l.port.Fail(fmt.Errorf("cannot decompress a message: %w", err))
	}
	return msg
}

func decompress(msg stack.Message) (stack.Message, error) {
	size, ok := msg.Pop()
	if !ok {
		return msg, errors.New("it has no header")
	}
	if size == plain {
		return msg, nil
	}
	if size > maxSize {
		return msg, fmt.Errorf("its %d bytes are over the limit of %d", size, maxSize)
	}
	// Memory grows with what really comes out, and one byte too many shows that the header lies.
	reader := flate.NewReader(bytes.NewReader(msg.Bytes()))
	data, err := io.ReadAll(io.LimitReader(reader, int64(size)+1))
	if err != nil {
		return msg, err
	}
	if uint64(len(data)) != size {
		return msg, fmt.Errorf("it does not have the %d bytes that its header says", size)
	}
	return stack.NewMessage(data), nil
}
