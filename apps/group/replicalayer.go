package group

import (
	"context"
	"errors"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A replicaLayer is a Replica as the top layer of its stack. It keeps Spec and Attach out of the
// Replica's methods.
type replicaLayer[R any] struct{ *Replica[R] }

func (replicaLayer[R]) Spec() stack.Spec {
	return stack.Spec{Name: "replica", Needs: []stack.Guarantee{totalorder.Order, layers.Views}}
}

func (r replicaLayer[R]) Attach(p *stack.Port) error {
	if r.runner.machine == nil {
		return errors.New("the machine is nil")
	}
	r.pacing.needsState = true
	r.attach(p, r)
	p.OnStart(func() error {
		go r.run()
		return nil
	})
	stack.OnUp(p, r.onInstalled)
	stack.OnUp(p, r.onDeliver)
	stack.OnUp(p, r.onRestore)
	stack.OnUp(p, r.onResumed)
	stack.OnDown(p, r.onSnapshot)
	return nil
}

func (r replicaLayer[R]) incarnationEnded(error) { r.pieces = nil }

// A Replica has no direct messages, and no reserve for replies.
func (replicaLayer[R]) statusChanged()            {}
func (replicaLayer[R]) beforeSending()            {}
func (replicaLayer[R]) beforePacing() (int, bool) { return 0, false }

func (r replicaLayer[R]) onInstalled(e view.Installed) {
	mayAnnounce := false
	r.change(func() {
		r.install(e)
		mayAnnounce = e.View.IsMember(e.Self.ID) && r.hasLevel(level.Rosters)
	})
	if !mayAnnounce || !r.runner.needsRosters() || slices.Equal(e.View.Members, r.announced) {
		return
	}
	// Every member sends the roster, since any one of them may fail before its own is delivered.
	r.announced = e.View.Members
	msg := codec.Encode(roster{View: e.View.Number, Members: e.View.Members})
	msg.Push(kindRoster)
	stack.Down(r.port, totalorder.Broadcast{Msg: msg})
}

func (r replicaLayer[R]) onDeliver(d totalorder.Deliver) {
	kind, _ := d.Msg.Pop()
	i := item{kind: kind, data: d.Msg.Bytes(), sender: d.From, position: d.Position}
	switch {
	case kind == kindRoster:
		r.arrive(i)
	case kind != kindCommand && kind != kindBarrier:
		r.port.Fail(codec.UnknownKind(kind))
	case d.From == r.self.ID:
		i.own = 1
		r.arrive(i)
	case kind == kindCommand: // another replica's barrier is of no concern here
		r.arrive(i)
	}
}

func (r replicaLayer[R]) onRestore(e totalorder.Restore) {
	if e.First {
		r.pieces = nil
	}
	r.pieces = append(r.pieces, e.Data)
	if !e.Last {
		return
	}
	state, self := r.pieces, r.self.ID
	r.pieces = nil
	r.arrive(item{kind: kindStep, position: e.Position, step: func() error {
		if err := r.runner.restore(&state); err != nil {
			return err
		}
		r.markRestored(self)
		return nil
	}})
}

func (r replicaLayer[R]) onResumed(totalorder.Resumed) {
	self := r.self.ID
	r.arrive(item{kind: kindStep, step: func() error {
		r.markRestored(self)
		return nil
	}})
}

// markRestored runs once the machine has the group's state. Only then may the process get a vote.
func (r replicaLayer[R]) markRestored(self view.ID) {
	r.change(func() { r.restoredAs = self })
	r.schedule(r.pacing.task)
}

// onSnapshot holds the event back until the machine has applied every earlier command.
func (r replicaLayer[R]) onSnapshot(s totalorder.Snapshot) {
	r.arrive(item{kind: kindStep, position: s.At.Position, step: func() (err error) {
		s.State, s.Size, err = r.runner.snapshot()
		if err != nil {
			return err
		}
		_ = r.port.Post(context.Background(), func() { stack.Down(r.port, s) }) // the stack may have stopped
		return nil
	}})
}
