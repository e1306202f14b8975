package certify

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// An end stands below the layer, or above it.
type end struct {
	port     *stack.Port
	provides []stack.Guarantee
	restored []totalorder.Restore
}

func (e *end) Spec() stack.Spec { return stack.Spec{Provides: e.provides} }

func (e *end) Attach(p *stack.Port) error {
	e.port = p
	stack.OnUp(p, func(r totalorder.Restore) { e.restored = append(e.restored, r) })
	return nil
}

func sampleWindow() *window {
	var w window
	for i := range transaction.Key(5) {
		w.add([]transaction.Key{i, 100}, 200)
	}
	w.forget(2)
	return &w
}

// restore hands a snapshot to a new layer, in pieces of a size.
func restore(t testing.TB, snapshot []byte, size int) (*layer, []totalorder.Restore, error) {
	below := &end{provides: []stack.Guarantee{layers.Propagation, layers.Views}}
	l := New(Config{})
	above := &end{}
	s, err := stack.New(below, l, above)
	require.NoError(t, err)
	d, err := s.Drive(time.Unix(1, 0))
	require.NoError(t, err)
	for at := 0; at == 0 || at < len(snapshot); at += size {
		next := min(at+size, len(snapshot))
		stack.Up(below.port, totalorder.Restore{Data: snapshot[at:next], First: at == 0, Last: next == len(snapshot)})
	}
	d.Turn(time.Unix(1, 0))
	return l.(*layer), above.restored, s.Err()
}

func TestTheHistoryIsTakenOffTheFrontOfASnapshotInAnyPieces(t *testing.T) {
	own := sampleWindow().encode()
	for _, state := range []string{"", "the application's"} {
		snapshot := slices.Concat(own, []byte(state))
		for size := 1; size <= len(snapshot); size++ {
			l, pieces, err := restore(t, snapshot, size)
			require.NoError(t, err)
			require.Equal(t, own, l.window.encode())
			got := ""
			for i, p := range pieces {
				require.Equal(t, [2]bool{i == 0, i == len(pieces)-1}, [2]bool{p.First, p.Last})
				got += string(p.Data)
			}
			require.True(t, len(pieces) > 0 && got == state)
		}
		r := bytes.NewReader(snapshot)
		require.NoError(t, SkipHistory(r))
		rest, _ := io.ReadAll(r)
		assert.Equal(t, state, string(rest))
	}
	for cut := range own {
		_, _, err := restore(t, own[:cut], 7)
		assert.Error(t, err, cut)
	}
	_, _, err := restore(t, append([]byte{2}, own[1:]...), 7)
	assert.ErrorContains(t, err, "it has format 2")
}

func TestSizeBoundsTheRequestWhateverIsReadAfterwards(t *testing.T) {
	require.LessOrEqual(t, transaction.MaxSize, layers.MaxPayload)
	for level := range transaction.Cursor + 1 {
		s := transaction.NewSets(level, 1<<40)
		for k := range transaction.Key(20_000) {
			s.Touch(k)
			s.Write(k+1<<20, s.At(1<<62))
		}
		size := s.Size()
		for k := range transaction.Key(100_000) {
			s.Read(k, s.At(1<<62))
		}
		assert.LessOrEqual(t, len(appendRequest(s, nil)), size, level)
	}
}

func FuzzRequestsAndWindows(f *testing.F) {
	s := transaction.NewSets(transaction.Serializable, 4)
	s.Write(3, 4)
	f.Add(appendRequest(s, []byte("update")), sampleWindow().encode())
	f.Fuzz(func(t *testing.T, request, snapshot []byte) {
		if l, _, err := restore(t, snapshot, 16); err == nil {
			if r, err := validateRequest(request, &l.window.history); err == nil {
				require.True(t, bytes.HasSuffix(request, r.update))
			}
		}
	})
}

func TestAWindowOverItsLimitForgetsItsOldestTransactions(t *testing.T) {
	w := sampleWindow()
	w.shrinkTo(399)
	assert.EqualValues(t, 4, w.history.Horizon())
	assert.EqualValues(t, 5, w.history.Position())
	assert.Equal(t, 200, w.cost)
}

func TestTheHorizonWaitsForEveryMembersReport(t *testing.T) {
	c := collector{
		history: &sampleWindow().history,
		view:    view.View{Members: []view.Member{{ID: 1}, {ID: 2}}},
		oldest:  map[view.ID]uint64{1: 4},
	}
	assert.Zero(t, c.safeHorizon())
	c.oldest[2] = 3
	assert.EqualValues(t, 3, c.safeHorizon())
}
