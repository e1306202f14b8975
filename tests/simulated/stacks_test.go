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

// modeLayers returns what regserver has above the order, except for lazy mode's strategy.
func modeLayers(mode string) []stack.Layer {
	all := []stack.Layer{propagation.New(propagation.Config{
		Mode:     mode,
		AwaitAll: mode == "atomic" || mode == "primary",
		Barrier:  mode == "atomic" || mode == "lazy",
	})}
	if mode == "primary" || mode == "lazy" {
		all = append(all, primary.New())
	}
	return all
}

func newVsync(m *sim.Member) stack.Layer {
	return vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect})
}

func fifoStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	below := []stack.Layer{reliable.New(), newVsync(m), m.CastTap()}
	return append(below, above...)
}

func causalStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	below := []stack.Layer{reliable.New(), newVsync(m), causal.New(), m.CausalTap()}
	return append(below, above...)
}

func orderedStack(m *sim.Member, above ...stack.Layer) []stack.Layer {
	return append(fifoStack(m, sequencer.New(), statetransfer.New(), m.OrderTap()), above...)
}

// An order returns the stack of a process: the layers that provide the total order, the tap that
// checks it, and then the layers above.
type order func(m *sim.Member, above ...stack.Layer) []stack.Layer

// timestampStack returns the preventive order. Set checked only for runs in which nothing is late.
func timestampStack(maxDelay time.Duration, checked bool) order {
	return func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		all := fifoStack(m, timestamp.New(timestamp.Config{MaxDelay: maxDelay}), statetransfer.New())
		if checked {
			all = append(all, m.OrderTap())
		}
		return append(all, above...)
	}
}

// durableStack returns the order on Raft. A short log makes snapshots frequent.
func durableStack(logSize int) order {
	return func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		cfg := raft.Config{Name: m.Command.Name, Expect: m.Command.Expect, LogSize: logSize}
		below := []stack.Layer{reliable.New(), m.Disk(), raft.New(cfg), statetransfer.New(), m.OrderTap()}
		return append(below, above...)
	}
}

// A talker is an application that sends numbered messages of any size, straight
// to vsync or to the order layer. Its state is a checksum of all that it has
// delivered, and ballast, which is bytes of padding that make snapshots large.
type talker struct {
	ordered bool
	ballast int

	port      *stack.Port
	serving   bool
	congested bool
	sent      uint64
	delivered int
	checksum  uint32
	restores  int    // how many have begun
	restoring []byte // the checksum in the snapshot that is arriving
	restored  int    // how many bytes of that snapshot have arrived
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
	stack.OnDown(p, a.onSnapshot)
	stack.OnUp(p, func(totalorder.Resumed) {})
	stack.OnUp(p, a.onRestore)
	return nil
}

func (a *talker) onSnapshot(s totalorder.Snapshot) {
	head := bytes.NewReader(binary.BigEndian.AppendUint32(nil, a.checksum))
	s.State = io.MultiReader(head, io.LimitReader(zeros{}, int64(a.ballast)))
	stack.Down(a.port, s)
}

func (a *talker) onRestore(r totalorder.Restore) {
	if r.First {
		a.restores++
		a.restoring = bytes.Clone(r.Data[:crc32.Size])
		a.restored = 0
	}
	a.restored += len(r.Data)
	if !r.Last {
		return
	}
	a.checksum = binary.BigEndian.Uint32(a.restoring)
	if a.restored != crc32.Size+a.ballast {
		a.port.Fail(errors.New("the snapshot has the wrong length"))
	}
}

type zeros struct{}

func (zeros) Read(buf []byte) (int, error) {
	clear(buf)
	return len(buf), nil
}

// post runs fn as a handler, unless m has stopped or has been paused for so long
// that its inbox is full.
func (a *talker) post(m *sim.Member, fn func(*talker)) bool {
	m.Wake()
	return a.port.Post(expired, func() { fn(a) }) == nil
}

// say sends up to count messages of about size bytes. It must run as a handler.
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
