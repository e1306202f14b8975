package ordertest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// state is what a probe replicates.
type state struct {
	Position uint64
	Checksum uint32 // of all that has been delivered
}

// A probe is the application. It fails its stack on any event that the contract
// rules out and that the simulator's checkers do not see.
type probe struct {
	colour  string // a setting, on which the members must agree
	padding int    // bytes that make its snapshots large
	state

	port      *stack.Port
	self      view.ID
	view      view.View
	serving   bool
	congested bool
	sent      uint64
	restoring []byte
	open      int // snapshots that have not been closed

	exclusions, congestions int
	captured                []uint64           // the positions of snapshots
	received                map[view.ID]uint64 // the serial of the last direct message from each process
}

var filler = make([]byte, layers.MaxPayload)

func (a *probe) Spec() stack.Spec {
	return stack.Spec{Name: "probe", Settings: stack.Settings{{Name: "colour", Value: a.colour}}}
}

func (a *probe) Attach(p *stack.Port) error {
	a.port = p
	a.received = map[view.ID]uint64{}
	stack.OnUp(p, func(e view.Installed) { a.self, a.view = e.Self.ID, e.View })
	stack.OnUp(p, func(view.Excluded) {
		a.view = view.View{}
		a.serving = false
		a.exclusions++
	})
	stack.OnUp(p, func(s view.Status) {
		a.serving = s.State == view.Serving
		if a.serving && !a.view.IsMember(a.self) {
			p.Fail(errors.New("serving, but not as a member of its view"))
		}
	})
	stack.OnUp(p, func(c layers.Congestion) {
		a.congested = c.Full
		if c.Full {
			a.congestions++
		}
	})
	stack.OnUp(p, a.onDeliver)
	stack.OnUp(p, a.onReceive)
	stack.OnUp(p, a.onRestore)
	stack.OnUp(p, func(r totalorder.Resumed) {
		if r.Position != a.Position || a.serving {
			p.Fail(fmt.Errorf("resumed at %d with the state of %d; serving is %v",
				r.Position, a.Position, a.serving))
		}
	})
	stack.OnDown(p, a.onSnapshot)
	return nil
}

func (a *probe) onDeliver(d totalorder.Deliver) {
	if a.view.Number == 0 || d.Position != a.Position+1 {
		a.port.Fail(fmt.Errorf("position %d was delivered after %d, in %v", d.Position, a.Position, a.view))
	}
	// The checksum covers each message's length and its first bytes, which hold its serial.
	data := d.Msg.Bytes()
	start := data[:min(len(data), 16)]
	a.Checksum = crc32.Update(a.Checksum+uint32(len(data)), crc32.IEEETable, start)
	a.Position = d.Position
}

func (a *probe) onReceive(r layers.Receive) {
	number, _ := r.Msg.Pop()
	serial, _ := r.Msg.Pop()
	if number > a.view.Number || !a.view.Has(r.From) || serial <= a.received[r.From] {
		a.port.Fail(fmt.Errorf("message %d of view %d came after message %d, in %v",
			serial, number, a.received[r.From], a.view))
	}
	a.received[r.From] = serial
}

type snapshot struct {
	io.Reader
	owner *probe
}

func (s snapshot) Close() error {
	s.owner.open--
	return nil
}

func (a *probe) onSnapshot(s totalorder.Snapshot) {
	if s.At.Position != a.Position {
		a.port.Fail(fmt.Errorf("a snapshot for position %d is taken at %d", s.At.Position, a.Position))
	}
	data, _ := binary.Append(nil, binary.BigEndian, a.state) // it has a fixed size
	contents := io.MultiReader(bytes.NewReader(data), bytes.NewReader(filler[:a.padding]))
	s.State = snapshot{Reader: contents, owner: a}
	a.captured = append(a.captured, a.Position)
	a.open++
	stack.Down(a.port, s)
}

func (a *probe) onRestore(r totalorder.Restore) {
	if r.First {
		a.restoring = nil
	}
	a.restoring = append(a.restoring, r.Data...)
	if !r.Last {
		return
	}
	n, err := binary.Decode(a.restoring, binary.BigEndian, &a.state)
	intact := err == nil && len(a.restoring) == n+a.padding
	if !intact || a.Position != r.Position || a.serving {
		a.port.Fail(fmt.Errorf("a snapshot of %d bytes for position %d holds %+v, and serving is %v",
			len(a.restoring), r.Position, a.state, a.serving))
	}
}

// noWait makes Post give up on the full inbox of a process that is paused.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

func (a *probe) post(m *sim.Member, fn func(*probe)) {
	_ = a.port.Post(noWait, func() { fn(a) })
	m.Wake()
}

// broadcast sends count messages of a size, unless the process is not serving or is held back.
func (a *probe) broadcast(count, size int) {
	for ; count > 0 && a.serving && !a.congested; count-- {
		a.sent++
		msg := stack.NewMessage(filler[:size])
		msg.Push(a.sent)
		stack.Down(a.port, totalorder.Broadcast{Msg: msg})
	}
}

// sendToEach sends a direct message to each process in the view.
func (a *probe) sendToEach(serial uint64) {
	for _, m := range a.view.All() {
		var msg stack.Message
		msg.Push(serial)
		msg.Push(a.view.Number)
		stack.Down(a.port, layers.Send{To: m.ID, Msg: msg})
	}
}
