// Package propagation spreads an application's updates to all replicas, and
// says when writers and readers may be answered.
//
// Its layers need [totalorder.Order] and provide [layers.Propagation]. Under
// both, every replica applies the same updates in the same order, and an update
// that has been confirmed survives for as long as a quorum does. They differ in
// what a read may return: see [BestEffort] and [Atomic].
package propagation

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// Kinds of message.
const (
	kindUpdate  = iota + 1 // a Broadcast: then the update
	kindBarrier            // a Broadcast
	kindApplied            // a Send: then the last position applied
)

func spec(mode string) stack.Spec {
	return stack.Spec{
		Name:     "propagation/" + mode,
		Needs:    []stack.Guarantee{totalorder.Order, layers.Views},
		Provides: []stack.Guarantee{layers.Propagation},
		Settings: []stack.Setting{{Name: "mode", Value: mode}},
	}
}

// attachWrites sends updates, and the broadcasts of layers above, into the order.
func attachWrites(p *stack.Port) {
	stack.OnDown(p, func(u layers.Update) {
		u.Msg.Push(kindUpdate)
		stack.Down(p, totalorder.Broadcast{Msg: u.Msg})
	})
	stack.OnDown(p, func(b totalorder.Broadcast) {
		b.Msg.Push(layers.Passing)
		stack.Down(p, b)
	})
}
