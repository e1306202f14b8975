package group

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"runtime/debug"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
)

// A runner is a machine and the state that is replicated with it. It belongs to whichever goroutine
// has the Replica's turn.
type runner[R any] struct {
	machine      Machine[R]
	senders      SenderAware    // the machine, or nil
	departures   DepartureAware // likewise
	stopsOnPanic bool

	roster  roster
	calling string // the machine's method that was called last
}

func newRunner[R any](m Machine[R]) runner[R] {
	r := runner[R]{machine: m}
	for {
		g, isGuarded := r.machine.(guarded[R])
		if !isGuarded {
			break
		}
		r.machine = g.Machine
		r.stopsOnPanic = true
	}
	r.senders, _ = r.machine.(SenderAware)
	r.departures, _ = r.machine.(DepartureAware)
	return r
}

func (r *runner[R]) needsRosters() bool { return r.senders != nil || r.departures != nil }

// run gives one item to the machine. The result is that of a command.
func (r *runner[R]) run(i *item) (result R, err error) {
	if r.stopsOnPanic {
		defer func() {
			if value := recover(); value != nil {
				where := fmt.Sprintf("%s at position %d", r.calling, i.position)
				err = &stack.PanicError{Layer: "the machine", Event: where, Value: fmt.Sprint(value), Trace: debug.Stack()}
			}
		}()
	}
	switch i.kind {
	case kindCommand:
		result = r.apply(i)
	case kindRoster:
		err = r.takeRoster(i)
	case kindStep:
		err = i.step()
	}
	return result, err
}

func (r *runner[R]) apply(i *item) R {
	if r.senders != nil {
		from, _ := r.roster.member(i.sender)
		r.calling = "BeforeApply"
		r.senders.BeforeApply(from, i.position)
	}
	r.calling = "Apply"
	return r.machine.Apply(i.data)
}

// takeRoster is for any machine, since its snapshot may go to one that needs the roster.
func (r *runner[R]) takeRoster(i *item) error {
	next, err := codec.Decode[roster](stack.NewMessage(i.data))
	if err != nil {
		return codec.UnknownKind(kindRoster)
	}
	departed := r.roster.update(next, i.sender)
	if r.departures == nil {
		return nil
	}
	r.calling = "Departed"
	for _, m := range departed {
		r.departures.Departed(m, i.position)
	}
	return nil
}

func (r *runner[R]) snapshot() (state io.Reader, size int64, err error) {
	var written bytes.Buffer
	r.calling = "Snapshot"
	if err := r.machine.Snapshot(&written); err != nil {
		return nil, 0, fmt.Errorf("taking a snapshot of the machine: %w", err)
	}
	header := r.roster.snapshotHeader(written.Bytes())
	return io.MultiReader(bytes.NewReader(header), &written), int64(len(header) + written.Len()), nil
}

func (r *runner[R]) restore(state io.Reader) (err error) {
	buffered := bufio.NewReader(state)
	r.roster, err = readRoster(buffered)
	if err != nil {
		return fmt.Errorf("reading the list of members in a snapshot: %w", err)
	}
	r.calling = "Restore"
	if err := r.machine.Restore(buffered); err != nil {
		return fmt.Errorf("restoring the machine: %w", err)
	}
	return nil
}
