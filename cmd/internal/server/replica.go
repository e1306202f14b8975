package server

import (
	"context"
	"sync/atomic"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/stack"
)

// A replica is one stack, with the service at its top.
type replica struct {
	stack    *stack.Stack
	control  *control.Panel
	service  Service
	viewless bool
	hasForce bool

	// A placeholder is a replica whose stack never starts. It answers for a server that does not know
	// its address yet. These two fields are set only in a placeholder.
	name       string
	waitingFor atomic.Pointer[string] // why the server has not started
}

func (r *replica) isPlaceholder() bool { return r.waitingFor.Load() != nil }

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
		s.Name = r.name
		s.Reason = *reason
	}
	return s
}

func (r *replica) report(ctx context.Context) (stack.Report, error) {
	if r.isPlaceholder() {
		return nil, nil
	}
	return r.stack.Report(ctx)
}
