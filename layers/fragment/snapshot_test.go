package fragment

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// storedSample is a snapshot of format 1, which every later release must read. Process 2 has sent
// "ab" of three bytes, and the application's state is "state".
const storedSample = "frag\x01\x00\x00\x00\x01\x00\x00\x00" +
	"\x02\x00\x00\x00\x00\x00\x00\x00\x03\x00\x00\x00\x02\x00\x00\x00ab" +
	"state"

// askSnapshot returns the snapshot that the layer above then holds back.
func (h *harness) askSnapshot(position uint64) totalorder.Snapshot {
	stack.EchoUp(h.below.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: position}})
	h.turn()
	return h.above.snapshots[len(h.above.snapshots)-1]
}

// giveSnapshot passes a snapshot on, and returns the bytes that reach the layer below.
func (h *harness) giveSnapshot(t *testing.T, s totalorder.Snapshot, state string) []byte {
	t.Helper()
	if state != "" {
		s.State = strings.NewReader(state)
		s.Size = int64(len(state))
	}
	down(h, s)
	require.NoError(t, h.stack.Err())
	given := h.below.snapshots[len(h.below.snapshots)-1]
	data, err := io.ReadAll(given.State)
	require.NoError(t, err)
	require.Equal(t, int64(len(data)), given.Size)
	return data
}

// restore gives the layer a snapshot in pieces, and returns the state that the layer above gets.
func (h *harness) restore(t *testing.T, data []byte, pieceSize int) string {
	t.Helper()
	h.above.restores = nil
	first := true
	for piece := range slices.Chunk(data, pieceSize) {
		up(h, totalorder.Restore{Data: piece, First: first})
		first = false
	}
	up(h, totalorder.Restore{First: first, Last: true})
	var state []byte
	for i, r := range h.above.restores {
		require.Equal(t, i == 0, r.First)
		require.Equal(t, i == len(h.above.restores)-1, r.Last)
		state = append(state, r.Data...)
	}
	return string(state)
}

func TestASnapshotThatIsHeldBackHasTheFragmentsBeforeItOnly(t *testing.T) {
	msg := randomMessage(6 * fragmentSize)
	fragments := fragmentsOf(msg)
	donor := newHarness(t)
	var held []totalorder.Snapshot
	for i, f := range fragments {
		held = append(held, donor.askSnapshot(uint64(i)))
		byBroadcast.arrive(donor, f)
	}
	for _, position := range []int{0, 2, 5} { // a layer above keeps the others
		joiner := newHarness(t)
		data := donor.giveSnapshot(t, held[position], "state")
		assert.Equal(t, "state", joiner.restore(t, data, 100_000))
		for _, f := range fragments[position:] {
			byBroadcast.arrive(joiner, f)
		}
		require.NoError(t, joiner.stack.Err())
		require.Len(t, joiner.above.messages, 1)
		assert.Zero(t, bytes.Compare(msg.Bytes(), joiner.above.messages[0].Bytes()))
	}
	down(donor, held[1])
	assert.ErrorContains(t, donor.stack.Err(), "the snapshot at position 1 is out of order")
}

func TestTheStoredFormatIsReadInPiecesOfAnySizeAndWrittenAlike(t *testing.T) {
	for size := 1; size <= len(storedSample); size++ {
		h := newHarness(t)
		assert.Equal(t, "state", h.restore(t, []byte(storedSample), size))
		assert.Equal(t, storedSample, string(h.giveSnapshot(t, h.askSnapshot(1), "state")))
	}
}

func TestARestoreThatIsGivenUpChangesNothing(t *testing.T) {
	h := newHarness(t)
	before := h.giveSnapshot(t, h.askSnapshot(1), "")
	up(h, totalorder.Restore{Data: []byte(storedSample), First: true})
	assert.Equal(t, before, h.giveSnapshot(t, h.askSnapshot(1), ""))
	assert.Empty(t, h.restore(t, before, 5))
	assert.NoError(t, h.stack.Err())
}

func TestOnlyAMemberDropsTheBroadcastOfASenderThatHasLeft(t *testing.T) {
	me := view.Member{ID: self}
	cases := []struct {
		view      view.View
		delivered int
	}{
		{view.View{Group: 1, Number: 2, Members: []view.Member{{ID: 3}}, Joiners: []view.Member{me}}, 1},
		{view.View{Group: 1, Number: 2, Members: []view.Member{me}}, 0},
	}
	for _, c := range cases {
		h := newHarness(t)
		h.restore(t, []byte(storedSample), 100)
		up(h, view.Installed{View: c.view, Self: me})
		byBroadcast.arrive(h, fragment{size: 3, offset: 2, data: []byte("c")}.message())
		assert.Len(t, h.above.messages, c.delivered)
	}
}

// A closable is an application's state that notes when it is closed.
type closable struct {
	io.Reader
	closed bool
}

func (c *closable) Close() error {
	c.closed = true
	return nil
}

func TestClosingASnapshotClosesTheApplicationsState(t *testing.T) {
	h := newHarness(t)
	state := &closable{Reader: strings.NewReader("state")}
	s := h.askSnapshot(1)
	s.State = state
	down(h, s)
	given := h.below.snapshots[0]
	assert.Zero(t, given.Size, "it stays unknown")
	require.NoError(t, given.State.(io.Closer).Close())
	assert.True(t, state.closed)
}

func TestTheSnapshotsThatAreHeldBackAreBounded(t *testing.T) {
	h := newHarness(t)
	for range maxCaptures + 1 {
		h.askSnapshot(1)
	}
	assert.ErrorContains(t, h.stack.Err(), "have not passed on the last 4096 snapshots")
}

func TestAMalformedSnapshotStopsTheStack(t *testing.T) {
	with := func(offset int, b byte) string {
		data := []byte(storedSample)
		data[offset] = b
		return string(data)
	}
	entry := storedSample[headerSize : len(storedSample)-len("state")]
	cases := []struct{ data, want string }{
		{"", "is cut short"},
		{storedSample[:29], "is cut short"},
		{"the state of a stack without the layer", "was not taken on a stack with this layer"},
		{with(4, 2), "it has format 2"},
		{with(11, 1), "incomplete messages, over the limit"},
		{with(23, 5), "impossible"},
		{with(24, 3), "impossible"},
		{with(8, 2)[:headerSize] + entry + entry, "two incomplete messages"},
	}
	for _, c := range cases {
		h := newHarness(t)
		up(h, totalorder.Restore{Data: []byte(c.data), First: true, Last: true})
		assert.ErrorContains(t, h.stack.Err(), c.want)
		assert.Empty(t, h.above.restores)
	}
}

// FuzzRestore requires that whatever the layer restores, it would write again byte for byte.
func FuzzRestore(f *testing.F) {
	f.Add([]byte(storedSample), uint8(4))
	f.Fuzz(func(t *testing.T, data []byte, pieceSize uint8) {
		h := newHarness(t)
		state := h.restore(t, data, int(pieceSize)+1)
		requireSound(t, h)
		if h.stack.Err() == nil {
			require.Equal(t, data, h.giveSnapshot(t, h.askSnapshot(1), state))
		}
	})
}
