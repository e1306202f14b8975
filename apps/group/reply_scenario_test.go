package group

import (
	"cmp"
	"context"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

const (
	question = iota
	answer
)

func message(kind byte, size int) []byte { return append([]byte{kind}, make([]byte, size)...) }

// A way is one of the calls by which a program can send.
type way func(ctx context.Context, g *Group, to view.ID, data []byte) error

func byBroadcast(ctx context.Context, g *Group, _ view.ID, data []byte) error {
	return g.Broadcast(ctx, data)
}

func bySubmit(ctx context.Context, g *Group, _ view.ID, data []byte) error {
	_, err := g.Submit(ctx, data)
	return err
}

func bySend(ctx context.Context, g *Group, to view.ID, data []byte) error {
	return g.Send(ctx, to, data)
}

func byAsk(ctx context.Context, g *Group, to view.ID, _ []byte) error {
	_, err := g.Ask(ctx, to, nil)
	return err
}

func ignore(context.Context, *Group, view.ID, []byte) error { return nil }

// waitingFor sends nothing, and takes as long as next does to give a value.
func waitingFor(next <-chan struct{}) way {
	return func(ctx context.Context, _ *Group, _ view.ID, _ []byte) error {
		select {
		case <-next:
		case <-ctx.Done():
		}
		return nil
	}
}

// streamOnRequest has a member's handler broadcast count questions of the largest size.
func (w *world) streamOnRequest(name string, count int) {
	g, data := w.groups[name], message(question, MaxMessage-1)
	g.Handle(func(ctx context.Context, _ view.Member, _ []byte) (_ []byte, err error) {
		for n := 0; n < count && err == nil; n++ {
			_, err = g.Submit(ctx, data)
		}
		return nil, err
	})
}

// flood has a member send count questions, to the group or to one member.
func (w *world) flood(from, to string, by way, count, size int) *job {
	g, id, data := w.groups[from], w.id(to), message(question, size)
	return begin(func() error {
		for range count {
			if err := by(w.t.Context(), g, id, data); err != nil {
				return err
			}
		}
		return nil
	})
}

// A responder is a program that answers each question from its receive loop. It ends at the first error.
type responder struct {
	*job
	questions, answers atomic.Int64
}

func (w *world) respond(name string, by way, size int) *responder {
	g, ctx, data := w.groups[name], w.t.Context(), message(answer, size)
	r := &responder{}
	r.job = begin(func() error {
		for {
			e, err := g.Receive(ctx)
			switch {
			case err != nil || e.Data == nil:
			case e.Data[0] == answer:
				r.answers.Add(1)
			default:
				r.questions.Add(1)
				err = by(ctx, g, e.From.ID, data)
			}
			if err != nil {
				return err
			}
		}
	})
	return r
}

func (w *world) awaitAnswers(r *responder, want int) {
	w.t.Helper()
	w.until(time.Minute, "all answers", func() bool { return r.isDone() || r.answers.Load() == int64(want) })
	require.False(w.t, r.isDone(), "%v", r.err)
}

// hasReplied returns a function that reports whether any member has had to use its reserve.
func (w *world) hasReplied() func() bool {
	seen := false
	w.every(time.Millisecond, func() {
		for _, g := range w.groups {
			g.mu.Lock()
			seen = seen || g.replying.wanted != noPause
			g.mu.Unlock()
		}
	})
	return func() bool { return seen }
}

func TestRepliesFromTheReceiveLoopGoThroughUnderLoad(t *testing.T) {
	const count, size = 150, 64 << 10
	cases := []struct {
		name        string
		ask, answer way
		answers     int // that each member gets
	}{
		{"Broadcast to broadcasts", bySubmit, byBroadcast, 9 * count},
		{"Submit to broadcasts", bySubmit, bySubmit, 9 * count},
		{"Send to broadcasts", bySubmit, bySend, 3 * count},
		{"Send to direct messages", bySend, bySend, count},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			simulate(t, []string{"fifo", "total", "durable"}, 1, func(w *world) {
				w.found("a b c")
				hasReplied := w.hasReplied()
				var responders []*responder
				for from, to := range map[string]string{"a": "b", "b": "a", "c": "c"} {
					w.flood(from, to, c.ask, count, size)
				}
				w.Run(time.Second) // for the inboxes to fill
				for name := range w.groups {
					responders = append(responders, w.respond(name, c.answer, size))
				}
				for _, r := range responders {
					w.awaitAnswers(r, c.answers)
				}
				assert.True(w.t, hasReplied())
			})
		})
	}
}

// Each answer lets a window of questions in, so only a pause of the flood keeps the inbox bounded.
func TestAFloodPausesForAMemberThatBroadcastsItsReplies(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.found("a b")
		const count = 3 * leastReserve / 2 / (256 << 10)
		w.flood("a", "a", bySubmit, count, 256<<10)
		w.respond("b", byBroadcast, 0)
		listener := w.respond("a", ignore, 0)
		fullest := 0
		w.every(time.Millisecond, func() {
			b := w.groups["b"]
			b.change(func() { fullest = max(fullest, b.in.cost) })
		})
		w.awaitAnswers(listener, count)
		assert.Greater(w.t, fullest, holdAt)
		assert.Less(w.t, fullest, 4*holdAt)
	})
}

func TestAPauseEndsWhenTheMemberThatAskedForItIsLost(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"crash":     func(w *world) { w.Member("c").Crash() },
		"partition": func(w *world) { w.Partition([]string{"a", "b"}, []string{"c"}) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, orderedKinds, 1, func(w *world) {
				w.found("a b c")
				flood := w.flood("a", "a", bySubmit, 400, 64<<10)
				w.respond("a", bySend, 0)
				w.respond("b", bySend, 0)
				w.Run(time.Second)
				w.respond("c", byBroadcast, 0)
				w.until(time.Second, "a pause", func() bool { return w.groups["a"].replying.broadcastPauses > 0 })
				fault(w)
				assert.NoError(w.t, w.await(10*time.Second, flood))
			})
		})
	}
}

func TestAMemberThatHangsWhileItRepliesIsExcluded(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.found("a b c")
		flood := w.flood("a", "a", bySubmit, 800, 64<<10)
		w.respond("a", bySend, 0)
		w.respond("b", bySend, 0)
		w.Run(time.Second)
		hung := w.id("c")
		w.respond("c", func(ctx context.Context, g *Group, _ view.ID, data []byte) error {
			err := g.Broadcast(ctx, data)
			<-ctx.Done()
			return err
		}, 0)
		w.until(20*time.Second, "the exclusion", func() bool { return !w.Member("a").View.Has(hung) })
		assert.NoError(w.t, w.await(time.Second, flood))
	})
}

func TestRepliesThatMultiplyEndInAnError(t *testing.T) {
	for name, by := range map[string]way{"Broadcast": byBroadcast, "Submit": bySubmit, "Send": bySend} {
		t.Run(name, func(t *testing.T) {
			simulate(t, []string{"total"}, 1, func(w *world) {
				w.found("a")
				twice := func(ctx context.Context, g *Group, to view.ID, data []byte) error {
					data[0] = question
					if err := by(ctx, g, to, data); err != nil {
						return err
					}
					return by(ctx, g, to, data)
				}
				r := w.respond("a", twice, MaxMessage-1)
				w.flood("a", "a", bySubmit, 1, 0)
				assert.ErrorContains(w.t, w.await(15*time.Second, r.job), "replies have filled their reserve of 128 MiB")
			})
		})
	}
}

// The goroutine that sends is not the one that receives, but that one waits for it.
func TestASendThatTheReceiverWaitsForEndsInAnError(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.found("a")
		w.flood("a", "a", bySubmit, 400, 64<<10)
		w.Run(time.Second)
		r := w.respond("a", func(ctx context.Context, g *Group, _ view.ID, data []byte) error {
			worker := begin(func() error { return g.Broadcast(ctx, data) })
			<-worker.done
			return worker.err
		}, 0)
		w.Run(55 * time.Second)
		require.False(w.t, r.isDone(), "the receiver might only be busy")
		assert.ErrorContains(w.t, w.await(10*time.Second, r.job), "waiting would deadlock")
	})
}

func TestASenderBesideASlowReceiverWaitsAndUsesNoReserve(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		w.found("a")
		hasReplied := w.hasReplied()
		flood := w.flood("a", "a", bySubmit, 400, 64<<10)
		next := make(chan struct{}, 100)
		w.respond("a", waitingFor(next), 0)
		for range 5 {
			w.Run(5 * time.Second)
			next <- struct{}{}
		}
		require.False(w.t, flood.isDone(), "%v", flood.err)
		assert.False(w.t, hasReplied())
		close(next)
		assert.NoError(w.t, w.await(time.Second, flood))
	})
}

func TestTheReceiveLoopMayAskAHandlerThatBroadcasts(t *testing.T) {
	simulate(t, orderedKinds, 1, func(w *world) {
		w.found("a b")
		a := w.groups["a"]
		a.Handle(func(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
			return nil, a.Broadcast(ctx, message(answer, 0))
		})
		w.flood("a", "a", bySubmit, 400, 64<<10)
		listener := w.respond("a", ignore, 0)
		w.Run(time.Second)
		w.respond("b", byAsk, 0)
		w.awaitAnswers(listener, 400)
	})
}

func TestTheReceiveLoopMayAskAHandlerThatSendsBack(t *testing.T) {
	simulate(t, []string{"fifo", "durable"}, 1, func(w *world) {
		w.found("a b")
		a := w.groups["a"]
		a.Handle(func(ctx context.Context, from view.Member, _ []byte) ([]byte, error) {
			return nil, a.Send(ctx, from.ID, message(answer, 0))
		})
		w.flood("a", "b", bySend, 100, 64<<10)
		w.awaitAnswers(w.respond("b", byAsk, 0), 100)
	})
}

func TestTheReceiveLoopWaitsOnlySoLongForASlowHandler(t *testing.T) {
	for _, delay := range []time.Duration{4 * time.Second, 12 * time.Second} {
		simulate(t, []string{"total"}, 1, func(w *world) {
			w.found("a b c")
			a, id, slow := w.groups["a"], w.id("b"), make(chan struct{})
			a.Handle(func(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
				<-slow
				return nil, a.Broadcast(ctx, message(answer, 0))
			})
			w.flood("a", "a", bySubmit, 400, 64<<10)
			w.respond("a", ignore, 0)
			w.respond("c", ignore, 0)
			w.Run(time.Second)
			b := w.respond("b", byAsk, 0)
			w.Run(delay)
			close(slow)
			if delay < 8*time.Second {
				w.awaitAnswers(b, 400)
			} else {
				assert.ErrorContains(w.t, w.await(0, b.job), "waiting would deadlock")
			}
			assert.True(w.t, w.Member("a").View.Has(id))
		})
	}
}

func TestMembersWithRepliesInTheirReservesCanLeaveTogether(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		w.found("a b c")
		w.flood("a", "b", bySend, 40, 64<<10)
		w.flood("b", "a", bySend, 40, 64<<10)
		w.Run(time.Second)
		onlyOnce := func(ctx context.Context, g *Group, to view.ID, data []byte) error {
			return cmp.Or(g.Send(ctx, to, data), io.EOF)
		}
		for _, name := range []string{"a", "b"} {
			require.ErrorIs(w.t, w.await(time.Second, w.respond(name, onlyOnce, 0).job), io.EOF)
			require.Positive(w.t, w.groups[name].out.backlogCost)
		}
		w.Member("a").Leave()
		w.Member("b").Leave()
		w.until(time.Second, "both to leave", func() bool { return len(w.Running()) == 1 })
	})
}

// No member is excluded for the little that direct messages can pile up, so the receivers may be just busy.
func TestASendWaitsAMinuteForReceiversThatAreBusy(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		flood := w.flood("a", "b", bySend, 100, 64<<10)
		w.flood("b", "a", bySend, 100, 64<<10)
		w.Run(55 * time.Second)
		require.False(w.t, flood.isDone())
		assert.ErrorContains(w.t, w.await(10*time.Second, flood), "waiting would deadlock")
	})
}

func TestAReceiveLoopThatTakesOverFromAnotherGoroutineMayReply(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		w.found("a b")
		w.flood("a", "a", bySubmit, 400, 64<<10)
		w.respond("a", ignore, 0)
		w.Run(time.Second)
		for range 1 + 20 { // the view, and more messages than there are lookups
			_, err := w.groups["b"].Receive(w.t.Context())
			require.NoError(w.t, err)
		}
		w.awaitAnswers(w.respond("b", byBroadcast, 0), 380)
	})
}

// There is no cycle here, so the relay must only slow its own source down.
func TestARelayToASlowMemberKeepsLittleAndDelaysNoBroadcast(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b c")
		slow, next := w.id("c"), make(chan struct{}, 100)
		w.flood("a", "b", bySend, 1000, 64<<10)
		w.respond("a", ignore, 0)
		relay := w.respond("b", func(ctx context.Context, g *Group, _ view.ID, data []byte) error {
			data[0] = question
			return g.Send(ctx, slow, data)
		}, 64<<10)
		w.respond("c", waitingFor(next), 0)
		for range 20 {
			w.Run(1500 * time.Millisecond)
			next <- struct{}{}
			a := w.groups["a"]
			broadcast := begin(func() error { return a.Broadcast(w.t.Context(), message(answer, 0)) })
			require.NoError(w.t, w.await(100*time.Millisecond, broadcast))
		}
		assert.False(w.t, relay.isDone(), "%v", relay.err)
		assert.LessOrEqual(w.t, w.groups["b"].out.backlogCost, 2*directWindow)
	})
}

func TestTheReceiveLoopMayAskWhileOthersFillTheWindowOfRequests(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b")
		a := w.groups["a"]
		a.Handle(func(ctx context.Context, from view.Member, _ []byte) ([]byte, error) {
			return nil, a.Send(ctx, from.ID, message(answer, 0))
		})
		w.flood("a", "b", bySend, 50, 64<<10)
		w.Run(time.Second)
		for range maxRequests {
			w.ask(w.t.Context(), "b", "a", nil)
		}
		w.Run(time.Second)
		w.awaitAnswers(w.respond("b", byAsk, 0), 50+maxRequests)
	})
}

func TestAHandlerThatStreamsPausesForAnotherMembersReplies(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		const count = leastReserve/MaxMessage + 30
		w.found("a b")
		w.streamOnRequest("a", count)
		w.respond("a", ignore, 0)
		w.ask(w.t.Context(), "a", "a", nil)
		w.Run(time.Second)
		b := w.respond("b", byBroadcast, 0)
		w.until(5*time.Second, "all answers", func() bool { return b.answers.Load() == count })
	})
}

// Main reads the first view and then only sends, and the goroutine that is to receive starts late.
func TestAProducerThatHasOnceReceivedWaitsForALateConsumer(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a")
		g, ctx, data := w.groups["a"], w.t.Context(), message(answer, MaxMessage-1)
		producer := begin(func() error {
			_, err := g.Receive(ctx)
			for n := 0; n < leastReserve/MaxMessage+30 && err == nil; n++ {
				err = g.Broadcast(ctx, data)
			}
			return err
		})
		w.Run(4 * time.Second)
		w.respond("a", ignore, 0)
		assert.NoError(w.t, w.await(5*time.Second, producer))
	})
}
