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

func (d direction) opposite() direction { return 1 - d }

// maxWatched is how many nodes of an answer a query notes one by one. A query with more conflicts
// with the deletion of any node at all.
const maxWatched = 256

// noteRead notes that the transaction has seen an item, or that there is none.
func (t *localTx) noteRead(id string, r record) {
	t.sets.Read(itemKey(id), t.at)
	if r.isEdge() {
		p := r.fields()
		t.sets.Read(presenceKey(p.from), t.at)
		t.sets.Read(presenceKey(p.to), t.at)
	}
}

func (t *localTx) get(_ context.Context, ids []string) ([]*Item, error) {
	items := make([]*Item, len(ids))
	err := t.step(func() error {
		for i, id := range ids {
			r, err := t.lookUp(id)
			if err != nil {
				return err
			}
			t.sets.Fetch(itemKey(id), t.at)
			t.noteRead(id, r)
			if r != "" {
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

func (t *localTx) neighbours(_ context.Context, d direction, id, typ string) (ids []string, err error) {
	err = t.step(func() (err error) {
		ids, err = t.adjacent(d, id, typ)
		t.watch(ids)
		return err
	})
	return unlessFailed(ids, err)
}

// watch notes that an answer would lose these nodes if they were deleted.
func (t *localTx) watch(nodes []string) {
	if len(nodes) > maxWatched {
		t.sets.Read(anyDeletionKey, t.at)
		return
	}
	for _, id := range nodes {
		t.sets.Read(presenceKey(id), t.at)
	}
}

// adjacent returns the nodes at the other ends of a node's edges, in one direction.
func (t *localTx) adjacent(d direction, id, typ string) ([]string, error) {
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

func (t *localTx) find(_ context.Context, label, name string, value Value) (ids []string, err error) {
	key, want := labelKey(label), jsontext.Comparable(value.text)
	if want != "" {
		key = propKey(label, name, want)
	}
	err = t.step(func() error {
		found, err := t.scan(key)
		ids = make([]string, 0, len(found))
		for _, r := range found {
			p := r.fields()
			if name != "" && want == "" { // no index key covers the nodes that lack a property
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

func (t *localTx) path(ctx context.Context, from, to string) (nodes []string, err error) {
	err = t.step(func() error {
		for _, end := range []string{from, to} {
			t.sets.Read(presenceKey(end), t.at)
			r, err := t.lookUp(end)
			if err != nil {
				return err
			}
			if !r.isNode() {
				return nil // there is no path
			}
		}
		nodes, err = t.search(ctx, from, to)
		t.watch(nodes)
		return err
	})
	return unlessFailed(nodes, err)
}

// search finds a shortest path, breadth first from both ends. It expands a whole level at a time,
// on the side whose level is smaller.
//
// The answer is protected, because any new edge that would make a path as short, or shorter, starts
// or ends at a node whose edges the search has read, and so noted.
func (t *localTx) search(ctx context.Context, from, to string) ([]string, error) {
	if from == to {
		return []string{from}, nil
	}
	// For each direction, parents maps every node reached to the node that it was reached from.
	parents := [...]map[string]string{forward: {from: ""}, backward: {to: ""}}
	frontier := [...][]string{forward: {from}, backward: {to}}
	meeting := ""
	for meeting == "" {
		d := forward
		if len(frontier[backward]) < len(frontier[forward]) {
			d = backward
		}
		var next []string
		for _, node := range frontier[d] {
			ids, err := t.adjacent(d, node, "")
			if ctx.Err() != nil {
				return nil, fmt.Errorf("%w: the search has not ended: %w", ErrUnavailable, outcome.Cause(ctx))
			}
			if err != nil {
				return nil, err
			}
			for _, id := range ids {
				if _, seen := parents[d][id]; !seen {
					parents[d][id] = node
					next = append(next, id)
				}
				if _, met := parents[d.opposite()][id]; met && meeting == "" {
					meeting = id
				}
			}
		}
		if len(next) == 0 {
			return nil, nil
		}
		frontier[d] = next
	}
	return joinPath(meeting, parents[forward], parents[backward]), nil
}

// joinPath returns the path through the node at which the two sides of a search have met.
func joinPath(meeting string, towardsStart, towardsEnd map[string]string) []string {
	var nodes []string
	for id := meeting; id != ""; id = towardsStart[id] {
		nodes = append(nodes, id)
	}
	slices.Reverse(nodes)
	for id := towardsEnd[meeting]; id != ""; id = towardsEnd[id] {
		nodes = append(nodes, id)
	}
	return nodes
}
