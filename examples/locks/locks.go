// Package locks is a lock service. A lock belongs to a member, and is freed when that member goes.
package locks

import (
	"context"
	"encoding/gob"
	"io"
	"maps"
	"strings"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type grant struct {
	Holder view.ID
	Token  uint64 // the position of the command that took the lock, so each is higher than the last
}

// A table is the replicated state.
type table struct {
	held map[string]grant
	next grant // what the next command gets, if it takes a lock
}

func (t *table) BeforeApply(from view.Member, position uint64) { t.next = grant{from.ID, position} }

// Apply takes "lock NAME" or "unlock NAME". It returns the sender's token, or zero if it has none.
func (t *table) Apply(command []byte) uint64 {
	verb, name, _ := strings.Cut(string(command), " ")
	current, isHeld := t.held[name]
	switch {
	case isHeld && current.Holder != t.next.Holder: // it is another member's
	case verb == "unlock":
		delete(t.held, name)
	case isHeld:
		return current.Token
	default:
		t.held[name] = t.next
		return t.next.Token
	}
	return 0
}

func (t *table) Departed(member view.Member, _ uint64) {
	maps.DeleteFunc(t.held, func(_ string, g grant) bool { return g.Holder == member.ID })
}

func (t *table) Snapshot(w io.Writer) error { return gob.NewEncoder(w).Encode(t.held) }

func (t *table) Restore(r io.Reader) error {
	clear(t.held)
	return gob.NewDecoder(r).Decode(&t.held)
}

// A Service is one member's access to the locks. Stop it with Leave.
type Service struct{ *group.Replica[uint64] }

// Start joins the service, on a stack with total order.
func Start(ctx context.Context, layers []stack.Layer) (Service, error) {
	r, err := group.Replicate(ctx, &table{held: map[string]grant{}}, layers)
	return Service{r}, err
}

// TryLock returns a fencing token, or zero if another member has the lock. It is safe to repeat. A member
// that is cut off loses its locks unawares, so what they guard must refuse a token below the last seen.
func (s Service) TryLock(ctx context.Context, name string) (token uint64, err error) {
	return s.Do(ctx, []byte("lock "+name))
}

// Unlock frees a lock, if this member has it.
func (s Service) Unlock(ctx context.Context, name string) error {
	_, err := s.Do(ctx, []byte("unlock "+name))
	return err
}
