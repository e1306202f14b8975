package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

func (w *world) allSuspectAfter(silence time.Duration) {
	for _, name := range words("a b c") {
		w.SuspectAfter(name, silence)
	}
}

func TestWritesResumeWhenTheSilenceThatWasSetHasPassed(t *testing.T) {
	for _, silence := range []time.Duration{250 * time.Millisecond, 10 * time.Second, time.Minute} {
		t.Run(silence.String(), func(t *testing.T) {
			bothOrders(t, "atomic", 5, func(w *world) {
				w.allSuspectAfter(silence)
				w.StartAll("a", "b", "c")
				w.settle("")
				w.Run(w.Between(time.Second, 2*time.Second))
				victim, rest := w.leader()
				if w.Rand().IntN(3) == 0 {
					victim = rest[0]
				}
				w.expect(rest[1], add(1), 1)
				began := w.Now()
				w.Member(victim).Pause()
				write := w.begin(rest[1], add(1))
				w.until("the write", func() bool { return finished(write) })
				require.NoError(w.t, write.Wait(expired)[0].Err)
				assert.InEpsilon(w.t, silence.Seconds(), (w.Now() - began).Seconds(), 0.3)
			})
		})
	}
}

func TestALongSilenceSuitsLongAndLossyLinks(t *testing.T) {
	bothOrders(t, "atomic", 5, func(w *world) {
		w.allSuspectAfter(10 * time.Second)
		eachLink("a b c", func(from, to string) {
			w.Delay(from, to, 300*time.Millisecond)
			w.Lose(from, to, 0.05)
		})
		w.StartAll("a", "b", "c")
		w.settle("")
		before := w.Running()[0].View
		for n := range int64(100) {
			write := w.begin(words("a b c")[n%3], add(1))
			w.until("the write", func() bool { return finished(write) })
			require.Equal(w.t, n+1, write.Wait(expired)[0].Value)
			w.Run(w.Between(0, 2*time.Second))
		}
		assert.Equal(w.t, before, w.Running()[0].View)
	})
}

func TestMembersMayDifferInTheSilenceAfterWhichTheySuspect(t *testing.T) {
	bothOrders(t, "atomic", 6, func(w *world) {
		silences := []time.Duration{250 * time.Millisecond, 1050 * time.Millisecond, time.Minute}
		order := w.Rand().Perm(3)
		for i, name := range words("a b c") {
			w.SuspectAfter(name, silences[order[i]])
		}
		w.StartAll("a", "b", "c")
		w.settle("")
		before := w.Running()[0].View
		// As if every probe failed: only what comes over the links keeps a member in.
		w.every(20*time.Millisecond, func() { eachLink("a b c", func(from, to string) { w.Member(from).Rumour(to) }) })
		w.Run(20 * time.Second)
		w.expect("b", add(1), 1)
		assert.Equal(w.t, before, w.Running()[0].View)
		assert.Zero(w.t, w.Steps()[logevent.VsyncSuspicion])
	})
}

func TestAReplacementWaitsUntilAPatientGroupGivesUpItsNamesake(t *testing.T) {
	kvScenario(t, inMemory, 2, "a b", func(w kvWorld) {
		w.SuspectAfter("a", 10*time.Second)
		w.SuspectAfter("b", 10*time.Second)
		w.found()
		w.start("c")
		w.settle()
		w.server("c").Pause()
		replacement := w.startAs("e", "c")
		w.Run(time.Minute)
		require.NoError(w.t, replacement.Err())
		require.True(w.t, replacement.serving())
	})
}

func TestAFounderWhoseHostRebootsHearsFromPatientSurvivors(t *testing.T) {
	kvScenario(t, inMemory, 3, "", func(w kvWorld) {
		w.SuspectAfter("b", 10*time.Second)
		w.SuspectAfter("c", 10*time.Second)
		w.start("a")
		w.settle()
		w.seeds = words("a")
		w.start("b", "c")
		w.settle()
		w.Partition(words("a"), words("b c"))
		w.server("a").Crash()
		w.Run(7 * time.Second)
		w.Heal()
		w.seeds = nil
		w.start("a")
		w.Run(time.Minute)
		require.Equal(w.t, 1, w.Steps()[logevent.MeshBootstrapped])
	})
}
