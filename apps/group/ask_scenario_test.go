package group

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

func (w *world) ask(ctx context.Context, from, to string, request []byte) *job {
	g, id := w.groups[from], w.id(to)
	return begin(func() error {
		_, err := g.Ask(ctx, id, request)
		return err
	})
}

func echo(_ context.Context, _ view.Member, request []byte) ([]byte, error) { return request, nil }

func untilCancelled(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestAskAllGivesAnErrorForAMemberThatCrashes(t *testing.T) {
	simulate(t, allKinds, 2, func(w *world) {
		w.found("a b c")
		w.groups["a"].Handle(echo)
		w.groups["b"].Handle(echo)
		w.groups["c"].Handle(untilCancelled)
		var replies []Reply
		call := begin(func() (err error) {
			replies, err = w.groups["a"].AskAll(w.t.Context(), []byte("ping"))
			return err
		})
		w.Run(time.Second)
		w.Member("c").Crash()
		require.NoError(w.t, w.await(300*time.Millisecond, call))
		require.Len(w.t, replies, 3)
		for _, r := range replies {
			if r.From.Name == "c" {
				assert.ErrorIs(w.t, r.Err, ErrUnknown)
			} else {
				assert.Equal(w.t, Reply{From: r.From, Data: []byte("ping")}, r)
			}
		}
	})
}

func TestAPartitionEndsTheRequestsOfBothSides(t *testing.T) {
	simulate(t, allKinds, 2, func(w *world) {
		w.found("a b c")
		for _, g := range w.groups {
			g.Handle(untilCancelled)
		}
		ctx := w.t.Context()
		fromMajority, fromMinority := w.ask(ctx, "a", "c", nil), w.ask(ctx, "c", "a", nil)
		w.Run(time.Second)
		w.Partition([]string{"a", "b"}, []string{"c"})
		assert.ErrorContains(w.t, w.await(3*time.Second, fromMajority), "c has left the view")
		assert.ErrorContains(w.t, w.await(time.Second, fromMinority), "no majority")
		assert.ErrorIs(w.t, w.await(0, w.ask(ctx, "c", "a", nil)), ErrUnavailable)
		for _, g := range w.groups {
			assert.Zero(w.t, g.handling.running)
			g.Handle(echo)
		}

		w.Heal()
		w.settle()
		assert.NoError(w.t, w.await(time.Second, w.ask(ctx, "a", "c", nil)))
		assert.NoError(w.t, w.await(time.Second, w.ask(ctx, "c", "a", nil)))
	})
}

func TestARequestIsHandledOnceThoughConnectionsAreReset(t *testing.T) {
	simulate(t, orderedKinds, 3, func(w *world) {
		w.found("a b c")
		var handled atomic.Int64
		w.groups["b"].Handle(func(context.Context, view.Member, []byte) ([]byte, error) {
			handled.Add(1)
			return make([]byte, 64<<10), nil
		})
		var calls []*job
		for range 100 {
			calls = append(calls, w.ask(w.t.Context(), "a", "b", nil))
			w.Run(w.Between(0, 2*time.Millisecond))
			if w.Rand().IntN(10) == 0 {
				w.Reset("a", "b")
				w.Reset("b", "a")
			}
		}
		for _, call := range calls {
			require.NoError(w.t, w.await(time.Second, call))
		}
		assert.EqualValues(w.t, len(calls), handled.Load())
	})
}

func TestHandlersThatNeverReturnAreBounded(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b c")
		release := make(chan struct{})
		w.groups["b"].Handle(func(context.Context, view.Member, []byte) ([]byte, error) {
			<-release
			return nil, nil
		})
		w.groups["c"].Handle(echo)
		ctx, cancel := context.WithCancel(w.t.Context())
		for range maxRequests {
			w.ask(ctx, "a", "b", nil)
		}
		w.Run(time.Second)
		last := w.ask(ctx, "a", "b", nil)
		w.Run(time.Second)
		cancel()
		err := w.await(0, last)
		assert.ErrorIs(w.t, err, ErrUnavailable)
		assert.ErrorContains(w.t, err, "b has yet to answer 256 requests")
		assert.Equal(w.t, maxRequests, w.groups["b"].handling.running)
		assert.NoError(w.t, w.await(time.Second, w.ask(w.t.Context(), "a", "c", nil)))

		next := w.ask(w.t.Context(), "a", "b", nil)
		close(release)
		assert.NoError(w.t, w.await(time.Second, next))
	})
}

func TestHandlersThatAskEachOtherDoNotDeadlock(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		for _, g := range w.groups {
			g.Handle(func(ctx context.Context, from view.Member, request []byte) ([]byte, error) {
				if len(request) == 0 {
					return nil, nil
				}
				return g.Ask(ctx, from.ID, request[1:])
			})
		}
		var calls []*job
		for range 2 * maxRequests {
			calls = append(calls, w.ask(w.t.Context(), "a", "b", []byte{1}), w.ask(w.t.Context(), "b", "a", []byte{1}))
		}
		for _, call := range calls {
			require.NoError(w.t, w.await(time.Second, call))
		}
	})
}

// Sent at once, these replies would pass the bound of the layers below, and stop the member.
func TestLargeRepliesWaitForTheirWindow(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		large := make([]byte, MaxMessage)
		w.groups["b"].Handle(func(context.Context, view.Member, []byte) ([]byte, error) { return large, nil })
		var calls []*job
		for range maxRequests + 10 {
			calls = append(calls, w.ask(w.t.Context(), "a", "b", nil))
		}
		for _, call := range calls {
			require.NoError(w.t, w.await(10*time.Second, call))
		}
	})
}

func TestARequestWaitsForTheHandlerOfAMemberThatHasJustJoined(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		b := w.groups["b"]
		b.change(b.handling.expectHandler)
		call := w.ask(w.t.Context(), "a", "b", nil)
		w.Run(time.Second)
		b.Handle(echo)
		assert.NoError(w.t, w.await(time.Second, call))
	})
}

func TestAskIsRefusedBesideAMemberOfTheFirstRelease(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.MaxLevel("c", 1)
		w.found("a b c")
		w.groups["b"].Handle(echo)
		err := w.await(0, w.ask(w.t.Context(), "a", "b", nil))
		assert.ErrorIs(w.t, err, ErrUnavailable)
		assert.ErrorContains(w.t, err, "needs feature level 2")
	})
}

func TestAHandlerEndsWhenItsAskerHasBrieflyBeenInAMinority(t *testing.T) {
	simulate(t, orderedKinds, 2, func(w *world) {
		w.found("a b c")
		leader, others := w.leader()
		asked := w.groups[others[0]]
		asked.Handle(untilCancelled)
		call := w.ask(w.t.Context(), leader, others[0], nil)
		w.Run(time.Second)
		for _, name := range others {
			w.Member(name).Pause()
		}
		require.ErrorIs(w.t, w.await(5*time.Second, call), ErrUnknown)
		for _, name := range others {
			w.Member(name).Resume()
		}
		w.until(5*time.Second, "the handler to end", func() bool { return asked.handling.running == 0 })
	})
}
