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

// maxSnapshots bounds those that are open, since each may come to hold a copy of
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
		switch status := c.Status(); {
		case status.State != view.Serving:
			return fmt.Errorf("the replica is not serving: %s", status.Reason)
		case len(c.snapshots) >= maxSnapshots:
			return fmt.Errorf("%d snapshots are being read already", maxSnapshots)
		}
		stack.Down(c.port, totalorder.Capture{})
		return nil
	})
}

func (c *Panel) onSnapshot(e totalorder.Snapshot) {
	if c.capturing.waiting == nil {
		stack.Down(c.port, e)
		return
	}
	s := &Snapshot{View: c.Status().View, Position: e.At.Position, panel: c, state: e.State}
	if s.state == nil {
		s.state = bytes.NewReader(nil)
	}
	if c.capturing.answer(s) {
		c.snapshots = append(c.snapshots, s)
	} else {
		chunk.Close(s.state)
	}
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
	if err := p.Post(ctx, func() {
		if !slices.Contains(s.panel.snapshots, s) {
			answer <- piece{nil, errors.New("the snapshot is closed")}
			return
		}
		data, err := chunk.Read(s.state)
		answer <- piece{data, err}
	}); err != nil {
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

// Close lets the state go.
func (s *Snapshot) Close() {
	c := s.panel
	_ = c.port.Post(context.Background(), func() { // a stack that stops closes all
		if i := slices.Index(c.snapshots, s); i >= 0 {
			c.snapshots = slices.Delete(c.snapshots, i, i+1)
			chunk.Close(s.state)
		}
	})
}
