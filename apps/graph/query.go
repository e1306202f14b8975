package graph

import (
	"context"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/internal/outcome"
)

type direction int

const (
	forward direction = iota
	backward
)

// maxWatched is how many neighbours a query notes one by one. With more, it depends on no
// node at all being deleted.
const maxWatched = 256

// noteRead notes that the transaction has seen an item, or that there is none.
func (t *local) noteRead(id string, r record) {
	if t.sets.Read(itemKey(id), t.at); r.isEdge() {
		p := r.fields()
		t.sets.Read(presenceKey(p.from), t.at)
		t.sets.Read(presenceKey(p.to), t.at)
	}
}

func (t *local) get(_ context.Context, ids []string) ([]*Item, error) {
	items := make([]*Item, len(ids))
	err := t.step(func() error {
		for i, id := range ids {
			r, err := t.lookUp(id)
			if err != nil {
				return err
			}
			t.sets.Fetch(itemKey(id), t.at)
			if t.noteRead(id, r); r != "" {
				items[i] = r.item()
			}
		}
		return nil
	})
	return unlessFailed(items, err)
}

func unlessFailed[T *Item | string](answer []T, err error) ([]T, error) {
	if err != nil {
		return nil, err
	}
	return answer, nil
}

func sortedSet(ids []string) []string {
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (t *local) neighbours(_ context.Context, d direction, id, typ string) (ids []string, err error) {
	err = t.step(func() (err error) {
		ids, err = t.adjacent(d, id, typ)
		t.watch(ids)
		return err
	})
	return unlessFailed(ids, err)
}

// watch notes that an answer would lose these nodes if they were deleted.
func (t *local) watch(nodes []string) {
	if len(nodes) > maxWatched {
		t.sets.Read(anyDeletionKey, t.at)
		return
	}
	for _, id := range nodes {
		t.sets.Read(presenceKey(id), t.at)
	}
}

func (t *local) adjacent(d direction, id, typ string) ([]string, error) {
	key := outKey
	if d == backward {
		key = inKey
	}
	found, err := t.scan(key(id))
	ids := make([]string, 0, len(found))
	for _, r := range found {
		p := r.fields()
		if d == backward {
			p.from, p.to = p.to, p.from
		}
		if p.from == id && (typ == "" || p.typ == typ) {
			ids = append(ids, p.to)
		}
	}
	return sortedSet(ids), err
}

func (t *local) find(_ context.Context, label, name string, value Value) (ids []string, err error) {
	key, want := labelKey(label), jsontext.Comparable(value.text)
	if want != "" {
		key = propKey(label, name, want)
	}
	err = t.step(func() error {
		found, err := t.scan(key)
		ids = make([]string, 0, len(found))
		for _, r := range found {
			p := r.fields()
			if name != "" && want == "" { // no index says who lacks a property
				t.noteRead(p.id, r)
			}
			if p.hasLabel(label) && jsontext.Comparable(p.skipTo(name)) == want {
				ids = append(ids, p.id)
			}
		}
		return err
	})
	return unlessFailed(sortedSet(ids), err)
}

func (t *local) path(ctx context.Context, from, to string) (nodes []string, err error) {
	err = t.step(func() error {
		for _, end := range []string{from, to} {
			t.sets.Read(presenceKey(end), t.at)
			if r, err := t.lookUp(end); !r.isNode() {
				return err
			}
		}
		nodes, err = t.search(ctx, from, to)
		t.watch(nodes)
		return err
	})
	return unlessFailed(nodes, err)
}

// search goes breadth first from both ends, a whole level of the smaller side at a time.
// An edge that would make a path as short, or shorter, starts or ends at a node whose
// edges it has read, and so noted.
func (t *local) search(ctx context.Context, from, to string) ([]string, error) {
	via := [...]map[string]string{forward: {from: ""}, backward: {to: ""}}
	level := [...][]string{forward: {from}, backward: {to}}
	meeting := ""
	if from == to {
		meeting = from
	}
	for meeting == "" {
		d := forward
		if len(level[backward]) < len(level[forward]) {
			d = backward
		}
		var next []string
		for _, node := range level[d] {
			ids, err := t.adjacent(d, node, "")
			if ctx.Err() != nil {
				err = fmt.Errorf("%w: the search has not ended: %w", ErrUnavailable, outcome.Cause(ctx))
			}
			if err != nil {
				return nil, err
			}
			for _, id := range ids {
				if _, seen := via[d][id]; !seen {
					via[d][id], next = node, append(next, id)
				}
				if _, met := via[1-d][id]; met && meeting == "" {
					meeting = id
				}
			}
		}
		if level[d] = next; len(next) == 0 {
			return nil, nil
		}
	}
	var nodes []string
	for id := meeting; id != ""; id = via[forward][id] {
		nodes = append(nodes, id)
	}
	slices.Reverse(nodes)
	for id := via[backward][meeting]; id != ""; id = via[backward][id] {
		nodes = append(nodes, id)
	}
	return nodes, nil
}
