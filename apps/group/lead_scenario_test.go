package group

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

// A term is one leadership that a program has been given.
type term struct {
	name string
	ctx  context.Context
}

// campaign has a member lead whenever it can, and report each leadership.
func (w *world) campaign(name string, terms chan<- term) {
	g := w.groups[name]
	go func() {
		for {
			leading, err := g.Lead(w.t.Context())
			if err != nil {
				return
			}
			terms <- term{name, leading}
			<-leading.Done()
		}
	}()
}

func (w *world) nextTerm(terms chan term) term {
	w.t.Helper()
	w.until(10*time.Second, "a leader", func() bool { return len(terms) > 0 })
	return <-terms
}

func TestALeaderThatIsCutOffIsToldAndItsSuccessorHasAHigherToken(t *testing.T) {
	simulate(t, allKinds, 2, func(w *world) {
		w.found("a b c")
		terms := make(chan term, 100)
		for name := range w.groups {
			w.campaign(name, terms)
		}
		first := w.nextTerm(terms)
		leader, others := w.leader()
		require.Equal(w.t, leader, first.name)
		assert.NotZero(w.t, FencingToken(first.ctx))

		w.Partition([]string{leader}, others)
		limit := 1500 * time.Millisecond
		if w.kind == "durable" {
			limit += time.Second
		}
		w.until(limit, "the leader to be told", func() bool { return first.ctx.Err() != nil })
		assert.ErrorContains(w.t, context.Cause(first.ctx), "no majority")
		assert.Equal(w.t, view.Minority, w.groups[leader].Status().State)
		second := w.nextTerm(terms)
		assert.Greater(w.t, FencingToken(second.ctx), FencingToken(first.ctx))

		w.Heal()
		w.settle()
		require.NoError(w.t, second.ctx.Err(), "a new member does not end a leadership")
		w.Member(second.name).Crash()
		assert.Error(w.t, second.ctx.Err())
		assert.Greater(w.t, FencingToken(w.nextTerm(terms).ctx), FencingToken(second.ctx))
		assert.Empty(w.t, terms)
	})
}

func TestALeaderThatRegainsItsMajorityHasAHigherTokenThanBefore(t *testing.T) {
	simulate(t, orderedKinds, 2, func(w *world) {
		w.found("a b c")
		terms := make(chan term, 100)
		for name := range w.groups {
			w.campaign(name, terms)
		}
		first := w.nextTerm(terms)
		_, others := w.leader()
		for _, name := range others {
			w.Member(name).Pause()
		}
		w.until(2*time.Second, "the leader to be told", func() bool { return first.ctx.Err() != nil })
		for _, name := range others {
			w.Member(name).Resume()
		}
		assert.Greater(w.t, FencingToken(w.nextTerm(terms).ctx), FencingToken(first.ctx))
	})
}

func TestLeadForgetsTheContextsThatHaveEnded(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		leader, others := w.leader()
		ctx, cancel := context.WithCancel(w.t.Context())
		leading, err := w.groups[leader].Lead(ctx)
		require.NoError(w.t, err)
		again, _ := w.groups[leader].Lead(ctx)
		assert.Same(w.t, leading, again)
		follower := begin(func() error {
			_, err := w.groups[others[0]].Lead(ctx)
			return err
		})
		cancel()
		assert.ErrorIs(w.t, w.await(time.Second, follower), context.Canceled)
		assert.Error(w.t, leading.Err())
		assert.Empty(w.t, w.groups[leader].lead.cancels)
	})
}
