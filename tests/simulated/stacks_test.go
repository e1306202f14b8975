package simulated

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/primary"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/totalorder/timestamp"
	"github.com/pilha-go/pilha/view"
)

// modeLayers returns what regserver has above the order, but for lazy mode's strategy.
func modeLayers(mode string) []stack.Layer {
	all := []stack.Layer{propagation.New(propagation.Config{Mode: mode, AwaitAll: mode == "atomic" || mode == "primary", Barrier: mode == "atomic" || mode == "lazy"})}
	if mode == "primary" || mode == "lazy" {
		all = append(all, primary.New())
	}
	return all
}

func fifoStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	below := []stack.Layer{reliable.New(), vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect}), m.CastTap()}
	return append(below, above...)
}

func causalStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	below := []stack.Layer{reliable.New(), vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect}), causal.New(), m.CausalTap()}
	return append(below, above...)
}

func orderedStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	return append(fifoStack(m, sequencer.New(), statetransfer.New(), m.OrderTap()), above...)
}

// An order is the layers that provide the total order, and its check.
type order func(m *sim.Member, above ...stack.Layer) []stack.Layer

// timestampStack returns the preventive order. Its check is for runs in which nothing is late.
func timestampStack(maxDelay time.Duration, checked bool) order {
	return func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		all := fifoStack(m, timestamp.New(timestamp.Config{MaxDelay: maxDelay}), statetransfer.New())
		if checked {
			all = append(all, m.OrderTap())
		}
		return append(all, above...)
	}
}

// durableStack returns the order on Raft. A short log brings snapshots on often.
func durableStack(logSize int) order {
	return func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		cfg := raft.Config{Name: m.Command.Name, Expect: m.Command.Expect, LogSize: logSize}
		return append([]stack.Layer{reliable.New(), m.Disk(), raft.New(cfg), statetransfer.New(), m.OrderTap()}, above...)
	}
}

// A talker is an application that sends numbered messages of any size, straight
// to vsync or to the order layer. Its state is a checksum of all that it has
// delivered, and some ballast to make snapshots large.
type talker struct {
	ordered bool
	ballast int

	port      *stack.Port
	serving   bool
	congested bool
	sent      uint64
	delivered int
	checksum  uint32
	restores  int // begun
	restoring []byte
	restored  int // bytes of the current one
}

var filler = make([]byte, layers.MaxPayload)

func (a *talker) Attach(p *stack.Port) error {
	a.port = p
	stack.OnUp(p, func(s view.Status) { a.serving = s.State == view.Serving })
	stack.OnUp(p, func(c layers.Congestion) { a.congested = c.Full })
	stack.OnUp(p, func(layers.Deliver) { a.delivered++ })
	stack.OnUp(p, func(d totalorder.Deliver) {
		a.delivered++
		a.checksum = crc32.Update(a.checksum, crc32.IEEETable, d.Msg.Bytes()[:min(d.Msg.Len(), 24)])
	})
	stack.OnDown(p, func(s totalorder.Snapshot) {
		head := bytes.NewReader(binary.BigEndian.AppendUint32(nil, a.checksum))
		s.State = io.MultiReader(head, io.LimitReader(zeros{}, int64(a.ballast)))
		stack.Down(p, s)
	})
	stack.OnUp(p, func(totalorder.Resumed) {})
	stack.OnUp(p, func(r totalorder.Restore) {
		if r.First {
			a.restores++
			a.restoring, a.restored = bytes.Clone(r.Data[:4]), 0
		}
		if a.restored += len(r.Data); r.Last {
			a.checksum = binary.BigEndian.Uint32(a.restoring)
			if a.restored != 4+a.ballast {
				p.Fail(errors.New("the snapshot has the wrong length"))
			}
		}
	})
	return nil
}

type zeros struct{}

func (zeros) Read(buf []byte) (int, error) { clear(buf); return len(buf), nil }

// post runs fn as a handler, unless m has stopped or has been paused for so long
// that its inbox is full.
func (a *talker) post(m *sim.Member, fn func(*talker)) bool {
	m.Wake()
	return a.port.Post(expired, func() { fn(a) }) == nil
}

// say sends up to count messages of about size bytes, as a handler.
func (a *talker) say(count, size int) {
	for ; count > 0 && a.serving && !a.congested; count-- {
		a.sent++
		msg := stack.NewMessage(filler[:size])
		msg.Push(a.sent)
		if a.ordered {
			stack.Down(a.port, totalorder.Broadcast{Msg: msg})
		} else {
			stack.Down(a.port, layers.Cast{Msg: msg})
		}
	}
}
