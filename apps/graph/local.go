package graph

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/transaction"
)

// A localTx is a transaction that runs on this replica.
type localTx struct {
	db      *DB
	store   *store
	sets    *transaction.Sets
	at      uint64 // the position at which the operation under way reads
	changes changes

	// The DB's lock guards these.
	entry   *list.Element // its place in the open set
	beganAt time.Time
	ended   error // why the transaction cannot go on, or nil
}

// revalidate returns why the transaction cannot go on, or nil.
func (t *localTx) revalidate() error { return t.db.revalidate(t) }

// step does one operation. It fails if the transaction is sure to conflict, either before the
// operation or because of it.
func (t *localTx) step(operation func() error) error {
	if err := t.revalidate(); err != nil {
		return err
	}
	err := operation()
	if errors.Is(err, transaction.ErrTooOld) {
		t.db.end(t, conflict(err))
	}
	return cmp.Or(t.revalidate(), err)
}

// lookUp returns an item as the transaction sees it, or the empty record.
func (t *localTx) lookUp(id string) (r record, err error) {
	place, inLog := t.changes.latest[id]
	if inLog {
		r = t.changes.log[place]
	} else {
		place = inStore
		r, err = t.store.get(id, t.at)
		if err != nil {
			return "", err
		}
	}
	if !r.exists() || t.changes.lostAnEnd(r, place) {
		return "", nil
	}
	return r, nil
}

// scan is like the store's scan, but sees the transaction's own changes. It notes the read.
func (t *localTx) scan(k transaction.Key) ([]record, error) {
	t.sets.Read(k, t.at)
	stored, err := t.store.scan(k, t.at)
	if err != nil {
		return nil, err
	}
	return t.changes.overlay(k, stored), nil
}

func (t *localTx) create(it *Item) error {
	return t.step(func() error {
		old, err := t.lookUp(it.ID)
		if err != nil {
			return err
		}
		if old != "" {
			t.noteRead(it.ID, old)
			return fmt.Errorf("%w: the id %.80q is taken", ErrRange, it.ID)
		}
		if it.IsEdge() {
			if err := cmp.Or(t.requireNode(it.From), t.requireNode(it.To)); err != nil {
				return err
			}
		}
		return t.write("", recordOf(it))
	})
}

func (t *localTx) requireNode(id string) error {
	r, err := t.lookUp(id)
	if err == nil && !r.isNode() {
		t.sets.Read(presenceKey(id), t.at)
		err = fmt.Errorf("%w: there is no node %.80q", ErrRange, id)
	}
	return err
}

func (t *localTx) requireItem(id string) (record, error) {
	r, err := t.lookUp(id)
	if err == nil && r == "" {
		t.noteRead(id, r)
		err = fmt.Errorf("%w: there is no node or edge %.80q", ErrRange, id)
	}
	return r, err
}

func (t *localTx) set(id, name string, value Value) error {
	return t.step(func() error {
		old, err := t.requireItem(id)
		if err != nil {
			return err
		}
		it := old.item()
		if value == (Value{}) {
			delete(it.Props, name)
		} else {
			it.Props[name] = value
		}
		if err := it.Check(); err != nil {
			t.noteRead(id, old)
			return err
		}
		return t.write(old, recordOf(it))
	})
}

func (t *localTx) remove(id string) error {
	return t.step(func() error {
		old, err := t.requireItem(id)
		if err != nil {
			return err
		}
		return t.write(old, tombstone(id))
	})
}

// write replaces old, which is what the transaction sees, by r. It notes in the sets every key that
// this changes or relies on.
func (t *localTx) write(old, r record) error {
	var room [8]transaction.Key
	touched := room[:0]
	touch := func(k transaction.Key) { touched = append(touched, k) }
	r.eachKeyOnlyIn(old, touch)
	old.eachKeyOnlyIn(r, touch)
	if !t.hasRoomFor(r, len(touched)) {
		return fmt.Errorf("%w: a transaction's changes must fit in one message of %d bytes; split it",
			ErrLimit, transaction.MaxSize)
	}
	for _, k := range touched {
		t.sets.Touch(k)
	}
	id := r.id()
	t.sets.Write(itemKey(id), t.at)
	item := cmp.Or(old, r)
	switch {
	case item.isEdge():
		isUpdate := old.exists() && r.exists()
		t.noteEdge(item.fields(), isUpdate)
	case old.isNode() && !r.isNode():
		t.noteDeletion(id)
		t.changes.markDeleted(id)
	case r.isNode() && !old.isNode():
		t.sets.Touch(presenceKey(id))
	}
	t.changes.put(id, old, r)
	return nil
}

// hasRoomFor reports whether the transaction still fits one message after a write of r that touches
// so many index keys.
func (t *localTx) hasRoomFor(r record, touched int) bool {
	const (
		touchSize = 8
		otherKeys = 8 // no write notes more keys than this, beside those of the index
	)
	update := t.changes.size + len(r) + maxLengthSize
	sets := t.sets.Size() + touched*touchSize + otherKeys*transaction.KeySize
	return update+sets <= transaction.MaxSize
}

// noteEdge makes a write to an edge conflict, at every level, with the deletion of either end.
func (t *localTx) noteEdge(p parts, isUpdate bool) {
	for _, end := range [...]string{p.from, p.to} {
		t.sets.Rely(presenceKey(end), t.at)
		if isUpdate {
			t.sets.Touch(incidentKey(end))
		}
	}
}

// noteDeletion makes the deletion of a node conflict, at every level, with a write to any of its
// edges. So a deletion removes exactly the edges that it saw. Its sets name none of those edges,
// which is why a transaction that reads an edge also notes the edge's ends.
func (t *localTx) noteDeletion(node string) {
	t.sets.Touch(presenceKey(node))
	for _, k := range [...]transaction.Key{outKey(node), inKey(node), incidentKey(node)} {
		t.sets.Rely(k, t.at)
		t.sets.Touch(k)
	}
	t.sets.Touch(anyDeletionKey)
}

func (t *localTx) commit(ctx context.Context) error { return t.submit(ctx).Wait(ctx) }

func (t *localTx) abort() { t.db.end(t, errEnded) }

func (t *localTx) failure() error { return t.revalidate() }
