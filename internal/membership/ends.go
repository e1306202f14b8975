package membership

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// Carries says which messages for the whole group a membership layer offers to the layers above.
type Carries int

// What vsync, raft and mesh carry, in that order.
const (
	Casts Carries = iota
	Broadcasts
	SendsOnly
)

// DeclareEnds tells the stack which events end at a membership layer. It is called in Attach.
func DeclareEnds(p *stack.Port, carries Carries) {
	stack.NoneAbove[layers.Datagram](p)
	stack.NoneBelow[layers.Cast](p)
	stack.NoneBelow[layers.Deliver](p)
	stack.NoneBelow[totalorder.Broadcast](p)
	stack.NoneBelow[totalorder.Deliver](p)
	if carries != Casts {
		stack.NoneAbove[layers.Cast](p)
		stack.NoneAbove[layers.Deliver](p)
	}
	if carries != Broadcasts {
		stack.NoneAbove[totalorder.Broadcast](p)
		stack.NoneAbove[totalorder.Deliver](p)
	}
}

// IsLayer reports whether a name is that of a stock membership layer.
func IsLayer(name string) bool { return name == "vsync" || name == "raft" || name == "mesh" }
