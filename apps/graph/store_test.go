package graph

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/transaction"
)

func update(records ...record) []byte { return (&local{changes: changes{log: records}}).update() }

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
	for id := range s.handles {
		require.NoError(t, s.apply(update(tombstone(id))))
	}
	before := s.position - 1
	for s.collect(s.position, 100) {
	}
	assert.Equal(t, []int{0, 0, 0, 0, 0, 0}, []int{len(s.handles), len(s.older), len(s.index.few), len(s.index.many), int(s.bytes), int(s.digest)})
	assert.Len(t, s.free, int(s.used))
	_, err := s.get("n1", before)
	assert.ErrorIs(t, err, transaction.ErrTooOld)
}

// The keys in a stored log were made by the version that wrote it.
func TestKeysNeverChange(t *testing.T) {
	assert.Equal(t, "[a7e87ff4398c6e5b 65 7cf5a187f984004c]", fmt.Sprintf("%x", []transaction.Key{itemKey("a"), anyDeletionKey, propKey("L", "v", "1")}))
}

func sampleSnapshot(t testing.TB) []byte {
	s := newStore()
	require.NoError(t, s.apply(update(recordOf(&Item{ID: "a", Labels: []string{"L"}, Props: Props{"v": Text("x")}}), recordOf(&Item{ID: "e", From: "a", Type: "T", To: "a"}))))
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
