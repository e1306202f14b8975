package control

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// maxSnapshots bounds the open snapshots, since each may come to hold a copy of
// the state.
const maxSnapshots = 2

// A Snapshot is the application's state at one position of the order. It must be
// closed.
type Snapshot struct {
	View     view.View
	Position uint64

	panel *Panel
	state io.Reader // belongs to the stack's goroutine
}

// Snapshot captures the state of a replica that is serving, as it is now, while
// the replica goes on. The panel must stand between the order layer and the
// application.
func (c *Panel) Snapshot(ctx context.Context) (*Snapshot, error) {
	return c.capturing.ask(ctx, c.port, ErrUnavailable, func() error {
		if status := c.Status(); status.State != view.Serving {
			return fmt.Errorf("the replica is not serving: %s", status.Reason)
		}
		if len(c.snapshots) >= maxSnapshots {
			return fmt.Errorf("%d snapshots are being read already", maxSnapshots)
		}
		stack.Down(c.port, totalorder.Capture{})
		return nil
	})
}

func (c *Panel) onSnapshot(e totalorder.Snapshot) {
	if c.capturing.waiting == nil {
		stack.Down(c.port, e) // a layer below has asked for this one
		return
	}
	s := &Snapshot{View: c.Status().View, Position: e.At.Position, panel: c, state: e.State}
	if s.state == nil {
		s.state = bytes.NewReader(nil)
	}
	taken := c.capturing.answer(s)
	if !taken {
		chunk.Close(s.state)
		return
	}
	c.snapshots = append(c.snapshots, s)
}

// Next returns the next piece of the state; io.EOF comes with the last. After
// any other error a piece may be missing, and the snapshot is of no more use.
func (s *Snapshot) Next(ctx context.Context) ([]byte, error) {
	type piece struct {
		data []byte
		err  error
	}
	answer := make(chan piece, 1)
	p := s.panel.port
	err := p.Post(ctx, func() {
		if !slices.Contains(s.panel.snapshots, s) {
			answer <- piece{nil, errors.New("the snapshot is closed")}
			return
		}
		data, err := chunk.Read(s.state)
		answer <- piece{data, err}
	})
	if err != nil {
		return nil, err
	}
	select {
	case got := <-answer:
		return got.data, got.err
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-p.Stopping():
		return nil, p.Err()
	}
}

// Close releases the snapshot's state.
func (s *Snapshot) Close() {
	c := s.panel
	// Post fails only if the stack has stopped, which closes every snapshot.
	_ = c.port.Post(context.Background(), func() {
		if i := slices.Index(c.snapshots, s); i >= 0 {
			c.snapshots = slices.Delete(c.snapshots, i, i+1)
			chunk.Close(s.state)
		}
	})
}
