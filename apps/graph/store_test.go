package graph

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/transaction"
)

func update(records ...record) []byte { return (&changes{log: records}).encode() }

func churn(t *testing.T, s *store, r *rand.Rand, count int) {
	for range count {
		id, end := fmt.Sprint("n", r.IntN(600)), fmt.Sprint("n", r.IntN(3))
		next := recordOf(&Item{ID: id, Labels: []string{"L"}, Props: Props{"v": Int(r.Int64N(3))}})
		if r.IntN(5) == 0 {
			next = tombstone(id)
		} else if r.IntN(2) == 0 {
			next = recordOf(&Item{ID: "e" + id, From: end, Type: "T", To: id})
		}
		require.NoError(t, s.apply(update(next)))
	}
}

func TestASnapshotIsOfItsMomentWhileTheStoreIsWrittenAndCollected(t *testing.T) {
	s, r := newStore(), rand.New(rand.NewPCG(1, 2))
	churn(t, s, r, 3000)
	want := Summary{s.nodes, s.edges, s.position, s.digest}
	state, _ := s.snapshot()
	copied := restorer{store: newStore()}
	for last := false; !last; {
		piece := make([]byte, 1+r.IntN(40))
		n, err := state.Read(piece)
		last = err != nil
		require.NoError(t, copied.write(piece[:n], last))
		churn(t, s, r, 3)
		s.collect(s.position, collectStep)
	}
	require.NoError(t, state.Close())
	assert.Empty(t, s.readers)
	assert.Equal(t, want, Summary{copied.store.nodes, copied.store.edges, copied.store.position, copied.store.digest})
}

func TestNothingIsLeftOfWhatIsDeletedAndCollected(t *testing.T) {
	s := newStore()
	churn(t, s, rand.New(rand.NewPCG(1, 2)), 5000)
	require.NotEmpty(t, s.index.many)
	for h := range s.items.used {
		require.NoError(t, s.apply(update(tombstone(s.items.at(h).id()))))
	}
	before := s.position - 1
	for s.collect(s.position, 100) {
	}
	assert.Equal(t, []int{0, 0, 0, 0}, []int{len(s.older), len(s.index.many), int(s.bytes), int(s.digest)})
	for _, shard := range s.index.chains {
		assert.Zero(t, shard.Len())
	}
	assert.Len(t, s.items.free, int(s.items.used))
	assert.Len(t, s.index.links.free, int(s.index.links.used))
	_, err := s.get("n1", before)
	assert.ErrorIs(t, err, transaction.ErrTooOld)
}

func TestTheIndexIsAMultiset(t *testing.T) {
	x, r := &newStore().index, rand.New(rand.NewPCG(1, 2))
	var want [2][]handle
	for step := range 20_000 {
		k, growing := r.IntN(2), step/1000%2 == 0
		if n := len(want[k]); n == 0 || r.IntN(4) > 0 == growing {
			want[k] = append(want[k], handle(r.IntN(200)))
			x.add(transaction.Key(k), want[k][n])
		} else {
			i := r.IntN(n)
			x.remove(transaction.Key(k), want[k][i])
			want[k] = slices.Delete(want[k], i, i+1)
		}
		set := func(all []handle) []handle { return slices.Compact(slices.Sorted(slices.Values(all))) }
		require.True(t, slices.Equal(set(want[k]), set(x.find(nil, transaction.Key(k)))), step)
	}
}

// The keys in a stored log were made by the version that wrote it.
func TestKeysNeverChange(t *testing.T) {
	keys := []transaction.Key{itemKey("a"), anyDeletionKey, propKey("L", "v", "1")}
	assert.Equal(t, "[a7e87ff4398c6e5b 65 7cf5a187f984004c]", fmt.Sprintf("%x", keys))
}

func sampleSnapshot(t testing.TB) []byte {
	s := newStore()
	node := recordOf(&Item{ID: "a", Labels: []string{"L"}, Props: Props{"v": Text("x")}})
	edge := recordOf(&Item{ID: "e", From: "a", Type: "T", To: "a"})
	require.NoError(t, s.apply(update(node, edge)))
	state, _ := s.snapshot()
	data, err := io.ReadAll(state)
	require.NoError(t, err)
	return data
}

func TestADamagedSnapshotIsRefused(t *testing.T) {
	good := sampleSnapshot(t)
	ignore := func(*Item) error { return nil }
	require.NoError(t, ReadSnapshot(bytes.NewReader(good), ignore))
	for i := range good {
		assert.Error(t, ReadSnapshot(bytes.NewReader(good[:i]), ignore), "cut at %d", i)
		if changed := bytes.Clone(good); i/8 != 1 { // the position is checked by the next commit
			changed[i] ^= 4
			assert.Error(t, ReadSnapshot(bytes.NewReader(changed), ignore), "changed at %d", i)
		}
	}
}

// Whatever is accepted must leave a store that survives a transfer.
func FuzzUpdates(f *testing.F) {
	f.Add(sampleSnapshot(f)[headerSize:])
	f.Fuzz(func(t *testing.T, data []byte) {
		s := newStore()
		_, _ = s.apply(data), s.apply(data)
		s.collect(s.position, collectStep)
		state, _ := s.snapshot()
		items := 0
		require.NoError(t, ReadSnapshot(state, func(*Item) error { items++; return nil }))
		require.Equal(t, s.nodes+s.edges, items)
	})
}
