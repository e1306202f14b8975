package group

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// No handler is slow here, and each passes its context on.
func TestTheReceiveLoopMayAskAHandlerThatAsksAHandlerThatSends(t *testing.T) {
	for name, by := range map[string]way{"Send": bySend, "Broadcast": byBroadcast} {
		t.Run(name, func(t *testing.T) {
			simulate(t, []string{"total"}, 1, func(w *world) {
				w.found("a b c")
				a, c, idOfB, idOfC := w.groups["a"], w.groups["c"], w.id("b"), w.id("c")
				a.Handle(func(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
					return a.Ask(ctx, idOfC, nil)
				})
				c.Handle(func(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
					return nil, by(ctx, c, idOfB, message(answer, 0))
				})
				w.respond("a", ignore, 0)
				w.respond("c", ignore, 0)
				w.flood("a", "b", bySubmit, 200, 64<<10)
				w.Run(time.Second)
				w.awaitAnswers(w.respond("b", byAsk, 0), 200)
			})
		})
	}
}

// The request comes from another goroutine, so the receive loop does not wait for this handler.
func TestAHandlerThatStreamsPausesForItsAskersReplies(t *testing.T) {
	simulate(t, []string{"total"}, 1, func(w *world) {
		const count = 3 * leastReserve / MaxMessage
		w.found("a b")
		w.streamOnRequest("a", count)
		w.respond("a", ignore, 0)
		w.ask(w.t.Context(), "b", "a", nil)
		w.Run(time.Second)
		w.awaitAnswers(w.respond("b", byBroadcast, 0), count)
	})
}

// receiveSlowly has a member take one question in each period.
func (w *world) receiveSlowly(name string, period time.Duration) {
	next := make(chan struct{}, 1)
	w.every(period, func() {
		select {
		case next <- struct{}{}:
		default:
		}
	})
	w.respond(name, waitingFor(next), 0)
}

// relayBroadcasts has b send each of a's broadcasts on to c, which is slow with direct messages only.
func (w *world) relayBroadcasts(period time.Duration) *responder {
	w.found("a b c")
	c, slow, next := w.groups["c"], w.id("c"), make(chan struct{}, 1000)
	w.every(period, func() { next <- struct{}{} })
	begin(func() error {
		for {
			e, err := c.Receive(w.t.Context())
			if err != nil {
				return err
			}
			if e.Kind != Direct {
				continue
			}
			select {
			case <-next:
			case <-w.t.Context().Done():
			}
		}
	})
	w.respond("a", ignore, 0)
	w.flood("a", "a", bySubmit, 100000, 8<<10)
	w.Run(time.Second)
	return w.respond("b", func(ctx context.Context, g *Group, _ view.ID, data []byte) error {
		return g.Send(ctx, slow, data)
	}, 8<<10)
}

// The relay waits in Receive with an empty inbox, so it is not the one that the senders wait for.
func TestABroadcastBesideARelayToASlowMemberFindsNoDeadlock(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.relayBroadcasts(100 * time.Millisecond)
		w.Run(time.Second)
		b := w.groups["b"]
		broadcast := begin(func() error { return b.Broadcast(w.t.Context(), message(answer, 0)) })
		assert.NoError(w.t, w.await(5*time.Minute, broadcast))
	})
}

// There is no cycle here, and each reply is as large as its question.
func TestARelayOfBroadcastsToASlowMemberKeepsLittle(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		relay := w.relayBroadcasts(200 * time.Millisecond)
		w.Run(10 * time.Minute)
		assert.False(w.t, relay.isDone(), "%v", relay.err)
		assert.Less(w.t, w.groups["b"].out.backlogCost, 4*holdAt)
	})
}

// The member d has sent nothing before, so it is not among the senders that were waiting for the relay.
func TestARelayToASlowMemberPausesNoOtherMembersSend(t *testing.T) {
	simulate(t, []string{"fifo"}, 1, func(w *world) {
		w.found("a b c d")
		slow := w.id("c")
		w.flood("a", "b", bySend, 1000, 64<<10)
		w.receiveSlowly("c", 1500*time.Millisecond)
		w.respond("b", func(ctx context.Context, g *Group, _ view.ID, data []byte) error {
			data[0] = question
			return g.Send(ctx, slow, data)
		}, 64<<10)
		w.Run(2 * time.Second)
		require.Equal(w.t, pauseDirect, w.groups["b"].replying.wanted)
		assert.NoError(w.t, w.await(0, w.flood("d", "b", bySend, 1, 0)))
	})
}

func TestAJoinerLearnsOfAPause(t *testing.T) {
	simulate(t, allKinds, 3, func(w *world) {
		w.found("a b")
		w.respond("a", ignore, 0)
		w.flood("a", "a", bySubmit, 200, 64<<10)
		w.Run(time.Second)
		a := w.groups["a"]
		a.Handle(func(ctx context.Context, _ view.Member, _ []byte) ([]byte, error) {
			<-ctx.Done()
			return nil, nil
		})
		w.respond("b", byAsk, 0)
		w.until(time.Second, "a pause", func() bool { return a.replying.broadcastPauses > 0 })
		w.Start(sim.Command{Name: "j", Seeds: []string{"a", "b"}})
		w.until(5*time.Second, "the joiner", func() bool { return w.groups["j"].View().Number != 0 })
		w.until(time.Second, "its pause", func() bool { return w.groups["j"].replying.broadcastPauses > 0 })
	})
}

// Each inbox is too full for its member to end its pause, and too empty for a hold.
func TestMembersThatPauseEachOtherGoOnReplying(t *testing.T) {
	simulate(t, allKinds, 1, func(w *world) {
		const direct, broadcasts, size = 40, 80, 64 << 10
		w.found("a b")
		w.flood("a", "b", bySend, direct, size)
		w.flood("b", "a", bySend, direct, size)
		w.Run(time.Second)
		w.flood("a", "a", bySubmit, broadcasts/2, size)
		w.flood("b", "b", bySubmit, broadcasts/2, size)
		w.Run(time.Second)
		a, b := w.respond("a", bySend, 0), w.respond("b", bySend, 0)
		w.awaitAnswers(a, direct+broadcasts)
		w.awaitAnswers(b, direct+broadcasts)
	})
}
