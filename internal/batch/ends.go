package batch

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// DeclareEnds tells the stack that an order layer turns broadcasts into casts. It is called in Attach.
func DeclareEnds(p *stack.Port) {
	stack.NoneAbove[layers.Cast](p)
	stack.NoneAbove[layers.Deliver](p)
	stack.NoneBelow[totalorder.Broadcast](p)
	stack.NoneBelow[totalorder.Deliver](p)
}
