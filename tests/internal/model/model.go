// Package model is the specification that the tests hold the registers to.
package model

import (
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
)

// Registers is an array on a single machine, with values too small to overflow.
var Registers = sim.Model[int64, register.Op, register.Result]{
	Key: func(op register.Op) int { return op.Index },
	Step: func(value int64, op register.Op, got *register.Result) (int64, bool) {
		want := register.Result{Value: value}
		switch {
		case op.Kind == register.OpWrite:
			want.Value = op.Value
		case op.Kind == register.OpAdd:
			want.Value += op.Value
		case op.Kind == register.OpCAS && value == op.Old:
			want = register.Result{Value: op.Value, Swapped: true}
		}
		return want.Value, got == nil || *got == want
	},
}
