package disk

import (
	"context"
	"errors"
	"sync"

	"github.com/pilha-go/pilha/layers"
)

// itemCost is what a request counts against the bound, beside its bytes.
const itemCost = 256

// A mailbox carries requests from the stack, which must not block, to a worker.
type mailbox[T any] struct {
	ready chan struct{}

	mu    sync.Mutex
	items []T
	cost  int
}

func newMailbox[T any]() *mailbox[T] { return &mailbox[T]{ready: make(chan struct{}, 1)} }

func (m *mailbox[T]) put(item T, size int) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cost += size + itemCost
	if m.cost > layers.MaxBacklog {
		return errors.New("too much is waiting for the disk")
	}
	m.items = append(m.items, item)
	if len(m.items) == 1 {
		m.ready <- struct{}{} // never blocks: take has received the last signal before emptying items
	}
	return nil
}

// take waits for items, and returns all. It returns nil once ctx ends.
func (m *mailbox[T]) take(ctx context.Context) []T {
	select {
	case <-m.ready:
	case <-ctx.Done():
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	items := m.items
	m.items, m.cost = nil, 0
	return items
}
