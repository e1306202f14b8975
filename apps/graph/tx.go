package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pilha-go/pilha/stack"
)

// A Tx is a transaction. It must be ended by Commit or Abort, and is not safe for
// concurrent use.
//
// On a [DB], an operation that fails with ErrSyntax, ErrRange or ErrLimit has changed
// nothing, and the transaction goes on. On a [Client] writes are buffered, so such an error
// may come from a later call, and then the transaction cannot be committed. Once a
// transaction that writes is sure to conflict, every call fails with ErrConflict.
type Tx struct {
	runner runner // nil once it has ended
}

// A runner carries a transaction out, given arguments that have been checked.
type runner interface {
	get(ctx context.Context, ids []string) ([]*Item, error)
	neighbours(ctx context.Context, d direction, id, typ string) ([]string, error)
	find(ctx context.Context, label, name string, value Value) ([]string, error)
	path(ctx context.Context, from, to string) ([]string, error)
	create(it *Item) error
	set(id, name string, value Value) error
	remove(id string) error
	commit(ctx context.Context) error
	abort()
	failure() error
}

var errEnded = fmt.Errorf("%w: the transaction has ended", ErrSyntax)

// check returns errEnded if the transaction has ended, and otherwise the first error in the arguments.
func (tx *Tx) check(arguments ...error) error {
	if tx.runner == nil {
		return errEnded
	}
	return cmp.Or(arguments...)
}

// Get returns a node or an edge, or nil if there is none.
func (tx *Tx) Get(ctx context.Context, id string) (*Item, error) {
	items, err := tx.GetAll(ctx, []string{id})
	if err != nil {
		return nil, err
	}
	return items[0], nil
}

// GetAll is [Tx.Get] for many ids, which on a [Client] takes one round trip.
func (tx *Tx) GetAll(ctx context.Context, ids []string) ([]*Item, error) {
	err := tx.check()
	for _, id := range ids {
		err = cmp.Or(err, checkName("an id", id))
	}
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	return tx.runner.get(ctx, ids)
}

// Out returns the nodes that a node's edges lead to, sorted and each once. Unless typ is
// empty, only edges of that type count.
func (tx *Tx) Out(ctx context.Context, id, typ string) ([]string, error) {
	return tx.neighbours(ctx, forward, id, typ)
}

// In is [Tx.Out] against the edges' direction.
func (tx *Tx) In(ctx context.Context, id, typ string) ([]string, error) {
	return tx.neighbours(ctx, backward, id, typ)
}

func (tx *Tx) neighbours(ctx context.Context, d direction, id, typ string) ([]string, error) {
	if err := tx.check(checkName("an id", id), checkName("a type", cmp.Or(typ, "any"))); err != nil {
		return nil, err
	}
	return tx.runner.neighbours(ctx, d, id, typ)
}

// Find returns the nodes that have a label, sorted.
func (tx *Tx) Find(ctx context.Context, label string) ([]string, error) {
	if err := tx.check(checkLabel(label)); err != nil {
		return nil, err
	}
	return tx.runner.find(ctx, label, "", Value{})
}

// FindBy returns the nodes that have a label and a value of a property, sorted. Numbers are equal
// however they are written. With null, it returns the nodes that lack the property.
func (tx *Tx) FindBy(ctx context.Context, label, property string, value Value) ([]string, error) {
	if err := tx.check(checkLabel(label), checkName("a property's name", property), value.check()); err != nil {
		return nil, err
	}
	return tx.runner.find(ctx, label, property, value)
}

// Path returns the nodes on a shortest directed path, both ends included, or nil.
func (tx *Tx) Path(ctx context.Context, from, to string) ([]string, error) {
	if err := tx.check(checkName("an id", from), checkName("an id", to)); err != nil {
		return nil, err
	}
	return tx.runner.path(ctx, from, to)
}

// Create adds a node, or an edge between two nodes. Its id must be free.
func (tx *Tx) Create(it Item) error {
	if err := tx.check(it.Check()); err != nil {
		return err
	}
	return tx.runner.create(&it)
}

// Set changes a property of a node or an edge. Null removes it.
func (tx *Tx) Set(id, property string, value Value) error {
	if err := tx.check(checkName("an id", id), checkName("a property's name", property), value.check()); err != nil {
		return err
	}
	return tx.runner.set(id, property, value)
}

// Delete removes an edge, or a node and its edges.
func (tx *Tx) Delete(id string) error {
	if err := tx.check(checkName("an id", id)); err != nil {
		return err
	}
	return tx.runner.remove(id)
}

// Err returns why the transaction cannot be committed, as far as is known here.
func (tx *Tx) Err() error {
	if err := tx.check(); err != nil {
		return err
	}
	return tx.runner.failure()
}

// Commit ends the transaction. After any error but ErrUnknown it has had no effect.
func (tx *Tx) Commit(ctx context.Context) error {
	if err := tx.check(); err != nil {
		return err
	}
	r := tx.runner
	tx.runner = nil
	return r.commit(ctx)
}

// Abort ends the transaction with no effect, unless it has ended.
func (tx *Tx) Abort() {
	if tx.runner != nil {
		tx.runner.abort()
		tx.runner = nil
	}
}

// run is Run, for a DB or a Client.
func run(ctx context.Context, begin func() (*Tx, error), fn func(*Tx) error) error {
	attempt := func() error {
		tx, err := begin()
		if err != nil {
			return err
		}
		defer tx.Abort()
		if err := fn(tx); err != nil {
			return err
		}
		return tx.Commit(ctx)
	}
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := attempt()
		retryable := errors.Is(err, ErrConflict) || errors.Is(err, ErrUnavailable)
		if !retryable || errors.Is(err, stack.ErrStopped) {
			return err
		}
		select {
		case <-time.After(rand.N(pause)):
		case <-ctx.Done():
			return err
		}
	}
}
