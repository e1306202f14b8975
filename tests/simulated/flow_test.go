package simulated

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A withholder swallows snapshots.
type withholder struct{}

func (*withholder) Attach(p *stack.Port) error {
	stack.OnDown(p, func(totalorder.Snapshot) {})
	return nil
}

func TestAMemberAnswersProbesButItsApplicationIsStuck(t *testing.T) {
	for _, c := range []struct{ mode, stuck, sender, rest string }{
		{"talk", "c", "b", "a b"}, {"fifo", "b", "c", "a c"}, {"fifo", "a", "b", "b c"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			scenario(t, c.mode, 1, func(w *world) {
				w.found("a b c")
				w.hold(c.stuck, true)
				stop := w.every(10*time.Millisecond, func() { w.say(c.sender, 1, 64<<10) })
				w.Run(9 * time.Second)
				assert.Less(w.t, w.talkers[c.sender].sent*64<<10, uint64(9<<20), "the senders are held back")
				w.awaitMembers(c.sender, c.rest)
				stop()
				w.settle("view 4: " + c.rest + " " + c.stuck)
				w.drain()
			})
		})
	}
}

func TestMessagesOfTheMaximumSizeOnASlowLinkRaiseNoSuspicion(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.found("a b c")
		w.Throttle("a", "c", 600<<10)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 1, layers.MaxPayload) })
		w.Run(20 * time.Second)
		stop()
		w.drain()
		assert.Greater(w.t, w.talkers["c"].delivered, 10)
		assert.Zero(w.t, w.Steps()[logevent.VsyncSuspicion])
	})
}

func TestSendersOutrunTheGroupAndViewsChangeWhileTheyWait(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c d e")
		for _, name := range words("b c d e") {
			w.Delay("a", name, 20*time.Millisecond)
		}
		stop := w.every(time.Millisecond, func() {
			for _, name := range words("c d e") {
				w.say(name, 1, 128<<10)
			}
		})
		w.until("back-pressure", func() bool { return w.talkers["c"].congested && w.talkers["e"].congested })
		w.Member("a").Crash()
		w.When("b", logevent.VsyncInstalled, w.crash("b"))
		w.until("both to be gone", func() bool { return !w.Member("b").Up() })
		w.settle(": c d e")
		stop()
		w.drain()
		for _, name := range words("c d e") {
			assert.False(w.t, w.talkers[name].congested)
		}
	})
}

func TestLinksThatKeepBreakingLoseNothing(t *testing.T) {
	scenario(t, "talk", 10, func(w *world) {
		names := words("a b c")
		w.found("a b c")
		stopTalk := w.every(200*time.Microsecond, func() { w.say(names[w.Rand().IntN(3)], 3, 20) })
		stopResets := w.every(5*time.Millisecond, func() { w.Reset(names[w.Rand().IntN(3)], names[w.Rand().IntN(3)]) })
		w.Run(200 * time.Millisecond)
		stopTalk()
		stopResets()
		w.drain()
		assert.Equal(w.t, 3003, w.talkers["c"].delivered)
		w.settle("view 1: a b c")
	})
}

func TestALayerThatIgnoresCongestionFailsItsOwnStack(t *testing.T) {
	t.Parallel()
	a := &talker{ordered: true}
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer { return orderedStack(m, a) })
	m := g.Start(sim.Command{Name: "a"})
	require.True(t, g.Settle(time.Minute))
	require.NoError(t, a.port.Post(expired, func() { a.say(300, layers.MaxPayload) }))
	m.Wake()
	g.Run(time.Second)
	assert.ErrorContains(t, m.Err(), "must heed layers.Congestion")
}

// A responder answers each delivery with a message of its own.
type responder struct{ *talker }

func (c responder) Attach(p *stack.Port) error {
	stack.OnUp(p, func(d layers.Deliver) {
		c.answer()
		stack.Up(p, d)
	})
	stack.OnUp(p, func(d totalorder.Deliver) {
		c.answer()
		stack.Up(p, d)
	})
	return nil
}

func (c responder) answer() {
	if c.sent < 5000 {
		c.say(1, 1000)
	}
}

func TestATurnEndsInAGroupOfOneThatAnswersItself(t *testing.T) {
	t.Parallel()
	for _, ordered := range []bool{true, false} {
		a := &talker{ordered: ordered}
		g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
			if ordered {
				return orderedStack(m, responder{a}, a)
			}
			return fifoStack(m, responder{a}, a)
		})
		m := g.Start(sim.Command{Name: "a"})
		require.True(t, g.Settle(time.Minute))
		require.NoError(t, a.port.Post(expired, func() { a.say(200, 1000) }))
		m.Wake()
		g.RunUntil(time.Second, func() bool { return a.delivered > 0 })
		assert.Equal(t, 200, a.delivered)
		g.Run(time.Second)
		assert.Equal(t, 5000, a.delivered)
	}
}

func TestStrandedWritesDoNotShutReadersOutOfAMinority(t *testing.T) {
	scenario(t, "besteffort", 1, func(w *world) {
		w.found("a b c")
		w.expect("c", add(1), 1)
		w.Partition(words("c"), words("a b"))
		for _, size := range append(slices.Repeat([]int{register.MaxOps}, 31), 3872) { // all the room that there is
			w.arrays["c"].Submit(w.t.Context(), slices.Repeat([]register.Op{add(1)}, size)...)
			w.Member("c").Wake()
		}
		w.until("c to notice", func() bool { return w.state("c") == view.Minority })
		ctx, cancel := context.WithTimeout(w.t.Context(), time.Minute)
		defer cancel()
		call := w.arrays["c"].Submit(ctx, add(1), read)
		w.Member("c").Wake()
		require.ErrorContains(w.t, w.result(call).Err, "unavailable: no majority")
		assert.Equal(w.t, register.Result{Value: 1}, call.Wait(ctx)[1])
	})
}

func TestAMemberThatIsDeafButTalksIsSuspectedInTime(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c")
		w.every(100*time.Millisecond, func() { w.say("b", 1, 6<<10) })
		w.Cut("a", "b")
		w.Run(7 * time.Second)
		assert.Equal(w.t, "view 2: a c", w.Member("c").View.String())
	})
}

func TestTheSendersWaitUntilEveryLayerHasLiftedItsHold(t *testing.T) {
	bothOrders(t, "talk", 1, func(w *world) {
		w.StartAll("a", "b", "c")
		w.settle("")
		hold := func(by string, on bool) {
			w.talkers["c"].post(w.Member("c"), func(a *talker) { stack.Down(a.port, layers.Hold{On: on, By: by}) })
			w.Run(3 * time.Second)
		}
		hold("one", true)
		w.every(10*time.Millisecond, func() { w.say("b", 1, 128<<10) })
		hold("another", true)
		hold("one", false)
		assert.True(w.t, w.talkers["b"].congested)
		hold("another", false)
		assert.False(w.t, w.talkers["b"].congested)
	})
}
