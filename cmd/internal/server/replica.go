package server

import (
	"context"
	"sync/atomic"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/stack"
)

// A replica is one stack.
type replica struct {
	stack    *stack.Stack
	control  *control.Panel
	service  Service
	viewless bool
	forcible bool

	// A stand-in is a stack that never starts. It answers for a server that does not know its address yet.
	name       string
	waitingFor atomic.Pointer[string] // nil unless it is one
}

func (r *replica) running() bool {
	select {
	case <-r.stack.Done():
		return false
	default:
		return true
	}
}

func (r *replica) status() control.Status {
	s := r.control.Status()
	if reason := r.waitingFor.Load(); reason != nil {
		s.Name, s.Reason = r.name, *reason
	}
	return s
}

func (r *replica) report(ctx context.Context) (stack.Report, error) {
	if r.waitingFor.Load() != nil {
		return nil, nil
	}
	return r.stack.Report(ctx)
}
