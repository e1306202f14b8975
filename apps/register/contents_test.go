package register

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

const testSize = 3*pageSize + 5

func TestAddOverflowsExactlyAtTheLimits(t *testing.T) {
	for _, c := range []struct {
		old, delta int64
		fits       bool
	}{
		{math.MaxInt64, 0, true}, {math.MaxInt64, 1, false}, {math.MaxInt64 - 1, 1, true},
		{math.MinInt64, -1, false}, {0, math.MinInt64, true}, {-1, math.MinInt64, false},
		{math.MinInt64, math.MinInt64, false}, {math.MinInt64, math.MaxInt64, true},
	} {
		regs := newContents(1)
		regs.set(0, c.old)
		if r := regs.do(Op{Kind: OpAdd, Value: c.delta}); c.fits {
			assert.Equal(t, Result{Value: c.old + c.delta}, r)
		} else {
			require.ErrorIs(t, r.Err, ErrRange)
			assert.Equal(t, c.old, regs.get(0))
		}
	}
}

func TestTheDigestFollowsTheContentsAndNotTheirHistory(t *testing.T) {
	a, b := newContents(testSize), newContents(testSize)
	a.set(1, 5)
	a.set(2, 6)
	b.set(1, 6)
	b.set(2, 5)
	b.set(pageSize, 9)
	b.set(pageSize, 0)
	assert.NotEqual(t, a.digest, b.digest)
	b.set(2, 6)
	b.set(1, 5)
	assert.Equal(t, a.digest, b.digest)
}

func sample(t testing.TB) (*contents, []byte) {
	c := newContents(testSize)
	c.do(Op{Kind: OpWrite, Index: 7, Value: -1})
	c.do(Op{Kind: OpWrite, Index: testSize - 1, Value: 2})
	data, err := io.ReadAll(c.snapshot())
	require.NoError(t, err)
	return c, data
}

func TestASnapshotIsFrozenAndRestoresFromAnyPieces(t *testing.T) {
	c, want := sample(t)
	digest, frozen := c.digest, c.snapshot()
	c.set(7, 100)
	c.set(pageSize, 100)
	got, err := io.ReadAll(frozen)
	require.NoError(t, err)
	require.Equal(t, want, got)

	for _, piece := range []int{1, 31, recordBytes, len(got)} {
		r := restorer{contents: newContents(testSize)}
		for at := 0; at < len(got); at += piece {
			require.NoError(t, r.write(got[at:min(at+piece, len(got))], at+piece >= len(got)))
		}
		assert.EqualValues(t, -1, r.contents.get(7))
		assert.Zero(t, r.contents.get(pageSize))
		assert.EqualValues(t, 2, r.contents.get(testSize-1))
		assert.Equal(t, []uint64{digest, 2}, []uint64{r.contents.digest, r.contents.applied})
	}
}

func TestSnapshotsStayFrozenWhileTheyAreReadAmongWrites(t *testing.T) {
	type reading struct {
		io.ReadCloser
		want, got []byte
	}
	c, _ := sample(t)
	c.readers = nil
	var open []*reading
	random := rand.New(rand.NewPCG(1, 2))
	for round := 0; round < 20 || len(open) > 0; round++ {
		if round < 20 {
			atOnce := c.snapshot()
			want, err := io.ReadAll(atOnce)
			require.NoError(t, errors.Join(err, atOnce.Close()))
			open = append(open, &reading{ReadCloser: c.snapshot(), want: want})
		}
		for range random.IntN(maxUndo) {
			c.set(random.IntN(testSize), random.Int64())
			c.set(2*pageSize+random.IntN(3), random.Int64()) // again and again
		}
		open = slices.DeleteFunc(open, func(r *reading) bool {
			piece := make([]byte, 1+random.IntN(recordBytes))
			n, err := r.Read(piece)
			r.got = append(r.got, piece[:n]...)
			if err != nil {
				require.True(t, bytes.Equal(r.want, r.got))
				require.NoError(t, r.Close())
			}
			return err != nil
		})
		for _, r := range c.readers {
			require.LessOrEqual(t, len(r.undo[2]), maxUndo)
		}
	}
	assert.Empty(t, c.readers)
}

func TestADamagedSnapshotIsRefused(t *testing.T) {
	_, good := sample(t)
	changed := func(at int) []byte {
		data := append([]byte(nil), good...)
		data[at] += 100
		return data
	}
	for name, data := range map[string][]byte{
		"empty":        nil,
		"a page short": good[:len(good)-recordBytes],
		"a byte short": good[:len(good)-1],
		"version":      changed(0),
		"size":         changed(8),
		"page number":  changed(headerBytes),
		"a register":   changed(headerBytes + 8),
	} {
		r := restorer{contents: newContents(testSize)}
		assert.Error(t, r.write(data, true), name)
	}
}

func TestAGroupWithoutAValidSizeIsRefused(t *testing.T) {
	for _, s := range []stack.Setting{
		{},
		{Name: sizeSetting, Value: "0"},
		{Name: sizeSetting, Value: "134217729"},
		{Name: "other", Value: "5"},
	} {
		_, err := groupSize(stack.Settings{s})
		assert.Error(t, err, s)
	}
}

// Whatever is accepted must leave contents that survive a transfer.
func FuzzUpdatesAndSnapshots(f *testing.F) {
	ops := []Op{{OpWrite, 1, 5, 0}, {OpAdd, 1, -9, 0}, {OpCAS, testSize - 1, 7, 0}}
	empty, _ := io.ReadAll(newContents(testSize).snapshot())
	f.Add(appendWrite(appendWrite(appendWrite(nil, &ops[0]), &ops[1]), &ops[2]), empty)
	f.Fuzz(func(t *testing.T, update, snapshot []byte) {
		r := restorer{contents: newContents(testSize)}
		_ = r.write(snapshot, true)
		_ = r.contents.applyWrites(update)
		data, err := io.ReadAll(r.contents.snapshot())
		require.NoError(t, err)
		again := restorer{contents: newContents(testSize)}
		require.NoError(t, again.write(data, true))
	})
}

func TestTheContentsAreAllocatedOnlyOnce(t *testing.T) {
	var local localState
	assert.Zero(t, local.currentSummary().Size)
	require.NoError(t, local.allocate(stack.Settings{{Name: sizeSetting, Value: "5"}}))
	local.contents.set(1, 9)
	require.NoError(t, local.allocate(stack.Settings{{Name: sizeSetting, Value: "5"}}))
	assert.EqualValues(t, 9, local.contents.get(1))
	assert.Equal(t, 5, local.currentSummary().Size)
}

func TestADeclarerPredictsFromTheWritesThatAreNotApplied(t *testing.T) {
	c, d := newContents(1), newDeclarer()
	c.set(0, 10)
	d.add(c, &Op{Kind: OpAdd, Value: 1}, 2)
	d.close()
	d.add(c, &Op{Kind: OpAdd, Value: 5}, 2)
	touch := d.close()[0].Touches[0]
	assert.Equal(t, []int64{11, 16}, []int64{touch.Before, touch.After})

	d.applied()
	assert.Len(t, d.predicted, 1)
	d.applied()
	assert.Empty(t, d.predicted)
}
