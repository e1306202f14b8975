package graph

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/transaction"
)

// A local is a transaction that runs on this replica.
type local struct {
	db    *DB
	store *store
	sets  *transaction.Sets
	at    uint64 // where the operation under way reads
	changes

	// Under the DB's lock.
	entry   *list.Element // among those that are open
	beganAt time.Time
	doom    error
}

// changes are a transaction's own, which lie over the store.
type changes struct {
	log     []record
	size    int
	latest  map[string]int // each id's place in the log
	dropped map[string]int // that of each node's last deletion
	// byKey is an index of the first so many of the log. Most transactions never need it.
	byKey   map[transaction.Key][]int
	indexed int
}

// step does one operation. It fails if the transaction is doomed before it, or by it.
func (t *local) step(operation func() error) error {
	if err := t.db.vet(t); err != nil {
		return err
	}
	err := operation()
	if errors.Is(err, transaction.ErrTooOld) {
		t.db.condemn(t, err)
	}
	return cmp.Or(t.db.vet(t), err)
}

// lookUp returns an item as the transaction sees it.
func (t *local) lookUp(id string) (r record, err error) {
	place, own := t.latest[id]
	if own {
		r = t.log[place]
	} else if r, err = t.store.get(id, t.at); err != nil {
		return "", err
	} else {
		place = -1
	}
	if !r.exists() || t.lostAnEnd(r, place) {
		return "", nil
	}
	return r, nil
}

// lostAnEnd reports whether r is an edge that the transaction has deleted with a node,
// since that place in the log.
func (t *local) lostAnEnd(r record, place int) bool {
	if len(t.dropped) == 0 || !r.isEdge() {
		return false
	}
	p := r.fields()
	from, fromDropped := t.dropped[p.from]
	to, toDropped := t.dropped[p.to]
	return fromDropped && from > place || toDropped && to > place
}

// scan is the store's, as the transaction sees it. It notes the read.
func (t *local) scan(k transaction.Key) ([]record, error) {
	t.sets.Read(k, t.at)
	found, err := t.store.scan(k, t.at)
	if err != nil || len(t.log) == 0 {
		return found, err
	}
	found = slices.DeleteFunc(found, func(r record) bool {
		_, own := t.latest[r.id()]
		return own || t.lostAnEnd(r, -1)
	})
	if t.byKey == nil {
		t.byKey = map[transaction.Key][]int{}
	}
	for ; t.indexed < len(t.log); t.indexed++ {
		t.log[t.indexed].eachKeyOnlyIn("", func(k transaction.Key) { t.byKey[k] = append(t.byKey[k], t.indexed) })
	}
	for _, place := range t.byKey[k] {
		if r := t.log[place]; t.latest[r.id()] == place && !t.lostAnEnd(r, place) {
			found = append(found, r)
		}
	}
	return found, nil
}

func (t *local) create(it *Item) error {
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
			if err := cmp.Or(t.needNode(it.From), t.needNode(it.To)); err != nil {
				return err
			}
		}
		return t.write("", recordOf(it))
	})
}

func (t *local) needNode(id string) error {
	r, err := t.lookUp(id)
	if err == nil && !r.isNode() {
		t.sets.Read(presenceKey(id), t.at)
		err = fmt.Errorf("%w: there is no node %.80q", ErrRange, id)
	}
	return err
}

func (t *local) need(id string) (record, error) {
	r, err := t.lookUp(id)
	if err == nil && r == "" {
		t.noteRead(id, r)
		err = fmt.Errorf("%w: there is no node or edge %.80q", ErrRange, id)
	}
	return r, err
}

func (t *local) set(id, name string, value Value) error {
	return t.step(func() error {
		old, err := t.need(id)
		if err != nil {
			return err
		}
		it := old.item()
		if it.Props[name] = value; value == (Value{}) {
			delete(it.Props, name)
		}
		if err := it.Check(); err != nil {
			t.noteRead(id, old)
			return err
		}
		return t.write(old, recordOf(it))
	})
}

func (t *local) remove(id string) error {
	return t.step(func() error {
		old, err := t.need(id)
		if err != nil {
			return err
		}
		return t.write(old, tombstone(id))
	})
}

// write replaces old, which is what the transaction sees, and notes all that this means.
func (t *local) write(old, r record) error {
	var room [8]transaction.Key
	touched := room[:0]
	touch := func(k transaction.Key) { touched = append(touched, k) }
	r.eachKeyOnlyIn(old, touch)
	old.eachKeyOnlyIn(r, touch)
	const otherKeys, length = 8, 3
	if t.size+len(r)+length+t.sets.Size()+len(touched)*8+otherKeys*transaction.KeySize > transaction.MaxSize {
		return fmt.Errorf("%w: a transaction's changes must fit in one message of %d bytes; split it", ErrLimit, transaction.MaxSize)
	}
	for _, k := range touched {
		t.sets.Touch(k)
	}
	id := r.id()
	t.sets.Write(itemKey(id), t.at)
	if edge := cmp.Or(old, r); edge.isEdge() {
		t.noteEdge(edge.fields(), old.exists() && r.exists())
	} else if old.isNode() != r.isNode() {
		t.notePresence(id, old.isNode())
	}
	if t.latest == nil {
		t.latest = map[string]int{}
	}
	if place, own := t.latest[id]; own && old.exists() && r.exists() {
		if t.log[place], t.size = r, t.size+len(r)-len(old); place < t.indexed {
			t.byKey, t.indexed = nil, 0
		}
		return nil
	}
	t.latest[id], t.log, t.size = len(t.log), append(t.log, r), t.size+len(r)+length
	return nil
}

// noteEdge has every level abort a write to an edge if one of its ends is deleted first.
func (t *local) noteEdge(p parts, update bool) {
	for _, end := range [...]string{p.from, p.to} {
		if t.sets.Rely(presenceKey(end), t.at); update {
			t.sets.Touch(incidentKey(end))
		}
	}
}

// notePresence has every level abort the deletion of a node if one of its edges is written
// first. So a deletion takes just the edges that it saw, although its sets name none of
// them, and those who read an edge note its ends instead.
func (t *local) notePresence(id string, deleted bool) {
	if t.sets.Touch(presenceKey(id)); !deleted {
		return
	}
	for _, k := range [...]transaction.Key{outKey(id), inKey(id), incidentKey(id)} {
		t.sets.Rely(k, t.at)
		t.sets.Touch(k)
	}
	t.sets.Touch(anyDeletionKey)
	if t.dropped == nil {
		t.dropped = map[string]int{}
	}
	t.dropped[id] = len(t.log)
}

func (t *local) update() []byte {
	buf := make([]byte, 0, t.size)
	for _, r := range t.log {
		buf = appendField(buf, string(r))
	}
	return buf
}

func (t *local) commit(ctx context.Context) error { return t.submit(ctx).Wait(ctx) }

func (t *local) abort() { t.db.close(t) }

func (t *local) doomed() error { return t.db.vet(t) }
