package group_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A journal keeps the first byte of every command, and returns how many it has.
type journal struct {
	kept    []byte
	applied func()
	broken  error
}

func (j *journal) Apply(command []byte) int {
	j.kept = append(j.kept, command[0])
	if j.applied != nil {
		j.applied()
	}
	return len(j.kept)
}

func (j *journal) Snapshot(w io.Writer) error {
	_, err := w.Write(j.kept)
	return err
}

func (j *journal) Restore(r io.Reader) (err error) {
	j.kept, err = io.ReadAll(r)
	return errors.Join(err, j.broken)
}

type replica struct {
	*group.Replica[int]
	*journal
}

func (s *site) replicate(name string) replica {
	j := &journal{}
	r, err := group.Replicate(patient(s.t), j, s.stack(name))
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = r.Close() })
	s.seeds = append(s.seeds, r.Self().Addr.String())
	return replica{r, j}
}

func (s *site) contents(r replica) (kept []byte) {
	require.NoError(s.t, r.Read(patient(s.t), func() { kept = bytes.Clone(r.kept) }))
	return kept
}

func TestEachCallerGetsItsOwnResultWhileOthersJoin(t *testing.T) {
	each(t, ordered, func(s *site) {
		a, b := s.replicate("a"), s.replicate("b")
		ctx := patient(s.t)
		lag := func() { time.Sleep(50 * time.Microsecond) }
		require.NoError(s.t, a.Read(ctx, func() { a.applied = lag }))
		var work sync.WaitGroup
		places := make([][]int, 2)
		for i, r := range []replica{a, b} {
			work.Go(func() {
				command := append([]byte{byte(i)}, make([]byte, 4000)...) // enough for several snapshots
				var calls []*group.Call[int]
				for range 1000 {
					calls = append(calls, r.Submit(ctx, command))
				}
				for _, c := range calls {
					place, err := c.Wait(ctx)
					assert.NoError(s.t, err)
					places[i] = append(places[i], place)
				}
			})
		}
		c := s.replicate("c")
		work.Wait()
		kept := s.contents(c)
		require.Len(s.t, kept, 2000)
		for i := range places {
			assert.IsIncreasing(s.t, places[i])
			for _, place := range places[i] {
				require.EqualValues(s.t, i, kept[place-1])
			}
		}
		assert.Equal(s.t, kept, s.contents(a))
	})
}

func TestADurableMachineComesBackAfterACrash(t *testing.T) {
	each(t, []string{"durable"}, func(s *site) {
		for round := range 3 {
			s.seeds = nil
			r := s.replicate("a")
			assert.Len(s.t, r.kept, 3*round, "it has caught up by the time that Replicate returns")
			for range 3 {
				_, err := r.Do(patient(s.t), make([]byte, 500<<10))
				require.NoError(s.t, err)
			}
			require.NoError(s.t, r.Close())
		}
	})
}

// The directory in testdata never changes: it is what a release has stored.
func TestWhatADurableGroupHasStoredStillOpens(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/format-1")))
	s := &site{t: t, name: "fixture", kind: "durable", dirs: map[string]string{"a": dir}}
	assert.Equal(t, "pilha", string(s.contents(s.replicate("a"))))
}

func TestAMachineThatCallsBackDoesNotDeadlock(t *testing.T) {
	each(t, ordered, func(s *site) {
		r, ctx := s.replicate("a"), patient(s.t)
		var second *group.Call[int]
		require.NoError(s.t, r.Read(ctx, func() {
			r.applied = func() {
				brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
				defer cancel()
				assert.ErrorIs(s.t, r.Read(brief, func() { assert.Fail(s.t, "it was given up") }), group.ErrUnavailable)
				second = r.Submit(ctx, []byte{2})
				assert.NoError(s.t, r.Close())
			}
		}))
		n, err := r.Do(ctx, []byte{1})
		require.NoError(s.t, err)
		assert.Equal(s.t, 1, n)
		_, err = second.Wait(ctx)
		assert.ErrorIs(s.t, err, group.ErrUnknown)
		assert.ErrorIs(s.t, err, stack.ErrStopped)
	})
}

func TestLeaveFinishesWhatWasStarted(t *testing.T) {
	each(t, ordered, func(s *site) {
		s.replicate("a")
		s.replicate("b")
		r, ctx := s.replicate("c"), patient(s.t)
		var last *group.Call[int]
		for range 500 {
			last = r.Submit(ctx, []byte{1})
		}
		require.NoError(s.t, r.Leave(ctx))
		n, err := last.Wait(ctx)
		require.NoError(s.t, err)
		assert.Equal(s.t, []int{500, 500}, []int{n, len(r.kept)})
	})
}

func TestReplicateSaysWhatIsWrong(t *testing.T) {
	each(t, ordered, func(s *site) {
		a := s.replicate("a")
		broken := errors.New("unreadable")
		_, err := group.Replicate(patient(s.t), &journal{broken: broken}, s.stack("b"))
		require.ErrorIs(s.t, err, broken)
		_, err = a.Do(patient(s.t), []byte{1})
		require.NoError(s.t, err, "a replica that could not restore has had no vote")
		s.kind = "fifo"
		_, err = group.Replicate(patient(s.t), &journal{}, s.stack("c"))
		assert.ErrorContains(s.t, err, "replica needs total order below it")
	})
}

func TestAStuckMachineIsExcludedOnceAndCatchesUpWhenItGoesOn(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short: it waits in real time for an exclusion")
	}
	eachAlone(t, ordered, func(s *site) {
		a := s.replicate("a")
		s.replicate("b")
		c := s.replicate("c")
		ctx := patient(s.t)
		stuck, release := context.WithCancel(ctx)
		defer release()
		require.NoError(s.t, c.Read(ctx, func() { c.applied = func() { <-stuck.Done() } }))
		for range 120 { // far more than it and the windows take
			_, err := a.Do(ctx, make([]byte, 512<<10))
			require.NoError(s.t, err)
		}
		// Raft lets the writers go on once the member counts as stuck, which is a second before its exclusion.
		for c.Status().State == view.Serving {
			require.NoError(s.t, ctx.Err())
			time.Sleep(10 * time.Millisecond)
		}
		report, err := c.Report(ctx)
		require.NoError(s.t, err)
		assert.Equal(s.t, 1, int(report.Samples("exclusions_total")[0].Value))
		release()
		assert.Len(s.t, s.contents(c), 120)
	})
}

func TestAPanicInAReadIsTheCallers(t *testing.T) {
	each(t, []string{"total"}, func(s *site) {
		r, ctx := s.replicate("a"), patient(s.t)
		assert.PanicsWithValue(s.t, "oops", func() { _ = r.Read(ctx, func() { panic("oops") }) })
		assert.PanicsWithValue(s.t, "oops", func() { _ = r.ReadLocal(ctx, func() { panic("oops") }) })
		var reader sync.WaitGroup
		reader.Go(func() {
			_ = r.Read(ctx, runtime.Goexit)
			assert.Fail(s.t, "the caller's goroutine should have ended")
		})
		reader.Wait()
		_, err := r.Do(ctx, []byte{1})
		require.NoError(s.t, err)
		assert.Equal(s.t, []byte{1}, s.contents(r))
	})
}

func TestAPanicInApplyCanStopOnlyTheReplica(t *testing.T) {
	each(t, []string{"durable"}, func(s *site) {
		ctx := patient(s.t)
		r, err := group.Replicate(ctx, group.StopOnPanic(&journal{}), s.stack("a"))
		require.NoError(s.t, err)
		defer func() { _ = r.Close() }()
		_, err = r.Do(ctx, nil) // the first message was the barrier of Replicate
		const cause = "the machine panicked in Apply at position 2: runtime error: index out of range"
		assert.ErrorIs(s.t, err, group.ErrUnknown)
		assert.ErrorContains(s.t, err, cause)

		<-r.Done()
		var panicked *stack.PanicError
		require.ErrorAs(s.t, r.Err(), &panicked)
		assert.Contains(s.t, string(panicked.Trace), "(*journal).Apply")
		assert.ErrorContains(s.t, r.ReadLocal(ctx, func() { assert.Fail(s.t, "the state may be broken") }), cause)

		_, err = group.Replicate(ctx, group.StopOnPanic(&journal{}), s.stack("a"))
		assert.ErrorContains(s.t, err, cause, "the replay comes to the same command")
	})
}

func TestReadsAndCommandsTakeTurnsAtTheMachine(t *testing.T) {
	each(t, []string{"total"}, func(s *site) {
		r, ctx := s.replicate("a"), patient(s.t)
		var work sync.WaitGroup
		for range 4 {
			work.Go(func() {
				for range 200 {
					place, err := r.Do(ctx, []byte{1})
					assert.NoError(s.t, err)
					assert.NoError(s.t, r.ReadLocal(ctx, func() { assert.GreaterOrEqual(s.t, len(r.kept), place) }))
				}
			})
		}
		work.Wait()
		require.NoError(s.t, r.Leave(ctx))
		assert.ErrorIs(s.t, r.ReadLocal(ctx, func() { assert.Fail(s.t, "it has left") }), group.ErrUnavailable)
	})
}

func TestAMachineThatEndsItsGoroutineStopsTheReplica(t *testing.T) {
	each(t, []string{"total"}, func(s *site) {
		r, ctx := s.replicate("a"), patient(s.t)
		require.NoError(s.t, r.Read(ctx, func() { r.applied = runtime.Goexit }))
		r.Submit(ctx, []byte{1})
		<-r.Done()
		assert.ErrorContains(s.t, r.Leave(ctx), "the machine's Apply has not returned")
	})
}
