package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
)

// atAnyPhase plays with a group of three, at any phase of its timers.
func atAnyPhase(t *testing.T, seeds uint64, play func(w *world)) {
	bothOrders(t, "atomic", seeds, func(w *world) {
		w.StartAll("a", "b", "c")
		w.settle("")
		for _, m := range w.Running() {
			m.Drift(1 + w.Rand().Float64()/100)
		}
		w.Run(w.Between(time.Second, time.Minute))
		play(w)
	})
}

func TestWritesResumeSoonAfterAnyMemberFails(t *testing.T) {
	crash := func(w *world, victim string) { w.Member(victim).Crash() }
	pause := func(w *world, victim string) { w.Member(victim).Pause() }
	isolate := func(w *world, victim string) { w.Partition(words(victim), words("a b c")) }
	for name, c := range map[string]struct {
		fault  func(w *world, victim string)
		within time.Duration
	}{
		"a crash":     {crash, 100 * time.Millisecond},
		"a pause":     {pause, 1200 * time.Millisecond},
		"a partition": {isolate, 1200 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			atAnyPhase(t, 20, func(w *world) {
				victim, rest := w.leader()
				if w.Rand().IntN(3) == 0 {
					victim = rest[0]
				}
				w.expect(rest[1], add(1), 1)
				began := w.Now()
				c.fault(w, victim)
				w.expect(rest[1], add(1), 2)
				assert.Less(w.t, w.Now()-began, c.within)
			})
		})
	}
}

func TestAShortPauseRaisesNoSuspicion(t *testing.T) {
	atAnyPhase(t, 10, func(w *world) {
		before := w.Running()[0].View.String()
		for range 10 {
			for _, m := range w.Running() {
				m.Pause()
				w.Run(600 * time.Millisecond)
				m.Resume()
				w.Run(w.Between(time.Second, 2*time.Second))
			}
		}
		w.settle(before)
		assert.Zero(w.t, w.Steps()[logevent.VsyncSuspicion])
	})
}

func TestAPauseOfTheWholeMachineExcludesNobody(t *testing.T) {
	atAnyPhase(t, 10, func(w *world) {
		before := w.Running()[0].View.String()
		for _, m := range w.Running() {
			m.Pause()
		}
		w.Run(5 * time.Second)
		for _, m := range w.Running() {
			w.After(w.Between(0, 100*time.Millisecond), func() {
				m.Resume()
				m.Rumour("a") // as from a probe that was under way
			})
		}
		w.Run(10 * time.Second)
		w.settle(before)
	})
}

func TestALongRoundTripExcludesNobody(t *testing.T) {
	atAnyPhase(t, 3, func(w *world) {
		before := w.Running()[0].View.String()
		for _, a := range words("a b c") {
			for _, b := range words("a b c") {
				w.Delay(a, b, 240*time.Millisecond)
			}
		}
		for n := range int64(20) {
			w.Reset("a", "b")
			w.Reset("b", "a")
			w.expect("c", add(1), n+1)
			w.Run(w.Between(time.Second, 3*time.Second))
		}
		w.settle(before)
	})
}

func TestALargeMessageThatHoldsUpTheProbesExcludesNobody(t *testing.T) {
	bothOrders(t, "talk", 3, func(w *world) {
		w.StartAll("a", "b", "c")
		w.settle("")
		before := w.Running()[0].View.String()
		for _, a := range words("a b c") {
			for _, b := range words("a b c") {
				w.Delay(a, b, 240*time.Millisecond)
				w.Throttle(a, b, 700<<10)
			}
		}
		for range 8 {
			w.say("b", 1, layers.MaxPayload)
			w.Run(w.Between(8*time.Second, 9*time.Second))
		}
		w.drain()
		w.settle(before)
	})
}
