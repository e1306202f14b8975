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
	colour  string
	ballast int // bytes that make its snapshots large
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
	captured                []uint64 // the positions of snapshots
	received                map[view.ID]uint64
}

var filler = make([]byte, layers.MaxPayload)

func (a *probe) Spec() stack.Spec {
	return stack.Spec{Name: "probe", Settings: stack.Settings{{Name: "colour", Value: a.colour}}}
}

func (a *probe) Attach(p *stack.Port) error {
	a.port, a.received = p, map[view.ID]uint64{}
	stack.OnUp(p, func(e view.Installed) { a.self, a.view = e.Self.ID, e.View })
	stack.OnUp(p, func(view.Excluded) {
		a.view, a.serving = view.View{}, false
		a.exclusions++
	})
	stack.OnUp(p, func(s view.Status) {
		if a.serving = s.State == view.Serving; a.serving && !a.view.IsMember(a.self) {
			p.Fail(errors.New("serving, but not as a member of its view"))
		}
	})
	stack.OnUp(p, func(c layers.Congestion) {
		if a.congested = c.Full; c.Full {
			a.congestions++
		}
	})
	stack.OnUp(p, func(d totalorder.Deliver) {
		if a.view.Number == 0 || d.Position != a.Position+1 {
			p.Fail(fmt.Errorf("position %d was delivered after %d, in %v", d.Position, a.Position, a.view))
		}
		data := d.Msg.Bytes()
		a.state = state{d.Position, crc32.Update(a.Checksum+uint32(len(data)), crc32.IEEETable, data[:min(len(data), 16)])}
	})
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

func (a *probe) onReceive(r layers.Receive) {
	number, _ := r.Msg.Pop()
	serial, _ := r.Msg.Pop()
	if number > a.view.Number || !a.view.Has(r.From) || serial <= a.received[r.From] {
		a.port.Fail(fmt.Errorf("message %d of view %d came after message %d, in %v", serial, number, a.received[r.From], a.view))
	}
	a.received[r.From] = serial
}

type snapshot struct {
	io.Reader
	owner *probe
}

func (s snapshot) Close() error { s.owner.open--; return nil }

func (a *probe) onSnapshot(s totalorder.Snapshot) {
	if s.At.Position != a.Position {
		a.port.Fail(fmt.Errorf("a snapshot for position %d is taken at %d", s.At.Position, a.Position))
	}
	data, _ := binary.Append(nil, binary.BigEndian, a.state) // it has a fixed size
	a.captured, s.State = append(a.captured, a.Position), snapshot{io.MultiReader(bytes.NewReader(data), bytes.NewReader(filler[:a.ballast])), a}
	a.open++
	stack.Down(a.port, s)
}

func (a *probe) onRestore(r totalorder.Restore) {
	if r.First {
		a.restoring = nil
	}
	if a.restoring = append(a.restoring, r.Data...); !r.Last {
		return
	}
	n, err := binary.Decode(a.restoring, binary.BigEndian, &a.state)
	if err != nil || len(a.restoring) != n+a.ballast || a.Position != r.Position || a.serving {
		a.port.Fail(fmt.Errorf("a snapshot of %d bytes for position %d holds %+v, and serving is %v", len(a.restoring), r.Position, a.state, a.serving))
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

func (a *probe) say(count, size int) {
	for ; count > 0 && a.serving && !a.congested; count-- {
		a.sent++
		msg := stack.NewMessage(filler[:size])
		msg.Push(a.sent)
		stack.Down(a.port, totalorder.Broadcast{Msg: msg})
	}
}

// whisper sends each of the others in the view a message of its own.
func (a *probe) whisper(serial uint64) {
	for _, m := range a.view.All() {
		var msg stack.Message
		msg.Push(serial)
		msg.Push(a.view.Number)
		stack.Down(a.port, layers.Send{To: m.ID, Msg: msg})
	}
}
