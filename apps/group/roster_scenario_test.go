package group

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

// A chronicle is a machine that keeps all that it is told.
type chronicle struct{ Entries []entry }

type entry struct {
	Position uint64
	Member   view.Member
	Departed bool
}

func (c *chronicle) BeforeApply(from view.Member, position uint64) {
	c.Entries = append(c.Entries, entry{Position: position, Member: from})
}

func (c *chronicle) Departed(member view.Member, position uint64) {
	c.Entries = append(c.Entries, entry{Position: position, Member: member, Departed: true})
}

func (c *chronicle) Apply([]byte) int           { return len(c.Entries) }
func (c *chronicle) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(c) }

func (c *chronicle) Restore(r io.Reader) error {
	*c = chronicle{}
	return json.NewDecoder(r).Decode(c)
}

func (w *world) entriesAt(name string) (entries []entry) {
	w.t.Helper()
	r := w.replicas[name]
	read := begin(func() error {
		return r.Read(w.t.Context(), func() { entries = slices.Clone(r.runner.machine.(*chronicle).Entries) })
	})
	require.NoError(w.t, w.await(time.Second, read))
	return entries
}

// writeAlways has every member that serves send commands, until the returned function is called.
func (w *world) writeAlways() (stop func()) {
	isStopped := false
	w.every(50*time.Millisecond, func() {
		for _, m := range w.Running() {
			if !isStopped && m.Status.State == view.Serving {
				go w.replicas[m.Name()].Submit(w.t.Context(), make([]byte, 100))
			}
		}
	})
	return func() { isStopped = true }
}

// disturb has one server crash, leave or be cut off, and then come back. On disk, all may crash.
func (w *world) disturb() {
	running := w.Running()
	victim := running[w.Rand().IntN(len(running))]
	switch fault := w.Rand().IntN(4); {
	case fault == 0:
		w.Partition([]string{victim.Name()}, slices.DeleteFunc(strings.Fields("a b c"), func(n string) bool {
			return n == victim.Name()
		}))
	case fault == 1:
		victim.Leave()
	case fault == 2 && w.kind == "durable":
		w.crashAll()
	default:
		victim.Crash()
	}
	w.Run(w.Between(time.Second, 2*time.Second))
	w.Heal()
	for _, m := range running {
		if !m.Up() {
			w.restart(m.Name())
		}
	}
	w.settle()
}

func TestAllMachinesLearnOfEachDepartureOnceAndAtTheSamePosition(t *testing.T) {
	simulate(t, orderedKinds, 6, func(w *world) {
		w.machine = func(string) Machine[int] { return &chronicle{} }
		w.found("a b c")
		stop := w.writeAlways()
		for range 5 {
			w.Run(w.Between(0, 200*time.Millisecond))
			w.disturb()
		}
		stop()
		w.Run(time.Second)

		entries := w.entriesAt("a")
		require.Equal(w.t, entries, w.entriesAt("b"))
		require.Equal(w.t, entries, w.entriesAt("c"))
		hasDeparted := map[view.Member]bool{}
		for _, e := range entries {
			require.NotEmpty(w.t, e.Member.Name)
			require.False(w.t, hasDeparted[e.Member], "%s is heard of after its departure", e.Member.Name)
			hasDeparted[e.Member] = e.Departed
		}
		assert.Greater(w.t, len(hasDeparted), 3)
		for m, departed := range hasDeparted {
			assert.Equal(w.t, !w.Member("a").View.IsMember(m.ID), departed, "%v", m)
		}
	})
}

func TestAMemberThatHasSentNothingDepartsToo(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.machine = func(string) Machine[int] { return &chronicle{} }
		w.found("a b c")
		w.Run(time.Second)
		w.Member("c").Crash()
		w.Run(time.Second)
		entries := w.entriesAt("a")
		require.Len(w.t, entries, 1)
		assert.Equal(w.t, w.id("c"), entries[0].Member.ID)
	})
}

func TestNoRosterIsSentBesideAMemberOfTheFirstRelease(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.machine = func(string) Machine[int] { return &chronicle{} }
		w.MaxLevel("c", 1)
		w.found("a b c")
		waiting := begin(func() error { return w.replicas["a"].awaitRosters(w.t.Context()) })
		w.Run(5 * time.Second)
		require.False(w.t, waiting.isDone())
		require.Zero(w.t, w.replicas["a"].runner.roster.View)

		w.Member("c").Crash()
		w.MaxLevel("c", 0)
		w.restart("c")
		require.NoError(w.t, w.await(10*time.Second, waiting))
		w.settle()
		w.Run(time.Second)
		w.entriesAt("c")
		assert.Len(w.t, w.replicas["c"].runner.roster.Members, 3)
	})
}

func TestALocalReadWorksInAMinority(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.machine = func(string) Machine[int] { return &chronicle{} }
		w.found("a b c")
		c, ctx := w.replicas["c"], w.t.Context()
		require.NoError(w.t, w.await(time.Second, begin(func() error {
			_, err := c.Do(ctx, nil)
			return err
		})))
		w.Partition([]string{"a", "b"}, []string{"c"})
		w.Run(3 * time.Second)
		assert.ErrorIs(w.t, c.Read(ctx, func() {}), ErrUnavailable)
		var seen int
		require.NoError(w.t, c.ReadLocal(ctx, func() { seen = c.runner.machine.Apply(nil) }))
		assert.Equal(w.t, 1, seen)
	})
}

func TestARosterIsTakenOnlyIfItIsNews(t *testing.T) {
	a, b, c := view.Member{Name: "a", ID: 1}, view.Member{Name: "b", ID: 2}, view.Member{Name: "c", ID: 3}
	r := roster{View: 5, Members: []view.Member{a, b}}
	assert.Empty(t, r.update(roster{View: 4, Members: []view.Member{a}}, a.ID))
	assert.Equal(t, []view.Member{b}, r.update(roster{View: 6, Members: []view.Member{a}}, a.ID))
	assert.Equal(t, []view.Member{a}, r.update(roster{View: 1, Members: []view.Member{c}}, c.ID), "a restored group")
}

// Durable groups store this header, so it must stay readable.
func TestTheHeaderOfASnapshotHasNotChanged(t *testing.T) {
	const stored = "8950696c686120726f737465720d0a1a0100000029" +
		"82a45669657707a74d656d626572739183a44e616d65a161a2494409a441646472c406c00002010a1f"
	want := roster{View: 7, Members: []view.Member{{Name: "a", ID: 9, Addr: netip.MustParseAddrPort("192.0.2.1:7946")}}}
	header := want.snapshotHeader(nil)
	assert.Equal(t, stored, fmt.Sprintf("%x", header))
	got, err := readRoster(bufio.NewReader(bytes.NewReader(header)))
	require.NoError(t, err)
	assert.Equal(t, want, got)

	header[len(rosterMagic)]++
	_, err = readRoster(bufio.NewReader(bytes.NewReader(header)))
	assert.ErrorContains(t, err, "needs a later release")
}

func TestAStateWithoutARosterIsStoredAsItIsUnlessItLooksLikeAHeader(t *testing.T) {
	var none roster
	assert.Empty(t, none.snapshotHeader([]byte("state")))
	for _, state := range []string{"", "state", rosterMagic + "state"} {
		snapshot := bufio.NewReader(strings.NewReader(string(none.snapshotHeader([]byte(state))) + state))
		got, err := readRoster(snapshot)
		require.NoError(t, err)
		assert.Zero(t, got.View)
		rest, _ := io.ReadAll(snapshot)
		assert.Equal(t, state, string(rest))
	}
}

func FuzzSnapshotHeader(f *testing.F) {
	r := roster{View: 1, Members: []view.Member{{Name: "a", ID: 1}}}
	f.Add(r.snapshotHeader(nil))
	f.Fuzz(func(t *testing.T, snapshot []byte) {
		_, err := readRoster(bufio.NewReader(bytes.NewReader(snapshot)))
		if !bytes.HasPrefix(snapshot, []byte(rosterMagic)) {
			assert.NoError(t, err, "any other bytes are a machine's state")
		}
	})
}

// A stalling machine waits in Apply until it is released.
type stalling struct {
	chronicle
	release chan struct{}
}

func (s *stalling) Apply([]byte) int {
	<-s.release
	return 0
}

func TestAReadThatBeganBeforeALeaveIsDone(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		m := &stalling{release: make(chan struct{})}
		w.machine = func(string) Machine[int] { return m }
		w.found("a")
		r, ctx := w.replicas["a"], w.t.Context()
		r.Submit(ctx, nil)
		read := begin(func() error { return r.Read(ctx, func() {}) })
		w.Run(time.Second)
		w.Member("a").Leave()
		w.until(time.Second, "the leave", func() bool { return !w.Member("a").Up() })
		close(m.release)
		assert.NoError(w.t, w.await(0, read))
	})
}
