package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/view"
)

var (
	threeVotes      = votes(quorum.Config{Total: 3}, nil)
	fiveVotes       = votes(quorum.Config{Total: 5}, nil)
	readOneWriteAll = votes(quorum.Config{Total: 3, Read: 1, Write: 3}, nil)
)

func TestAQuorumRidesOutASilentFailureWithNoPause(t *testing.T) {
	cellScenario(t, threeVotes, 3, "a b c", func(w cellWorld) {
		w.at("a").Pause()
		for n := range int64(300) {
			began := w.Now()
			w.set("b", n)
			w.expect("c", read, n)
			require.Less(w.t, w.Now()-began, 10*time.Millisecond)
			w.Run(10 * time.Millisecond)
		}
		w.at("a").Resume()
		w.settle()
	})
}

func TestWeightsAndNotHeadsMakeAQuorum(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 5}, map[string]int{"c": 3}), 3, "a b c", func(w cellWorld) {
		w.split("a b", "c")
		w.set("c", 7)
		assert.Equal(w.t, view.Minority, w.at("a").status().State)
		require.ErrorIs(w.t, w.try("a", write(8)).Err, register.ErrUnavailable)
		refusal := w.try("b", read).Err
		require.ErrorContains(w.t, refusal, "unavailable: no quorum is in reach: 2 of 5 votes, and it takes 3")
		w.Heal()
		w.settle()
		w.expect("a", read, 7)
	})
}

func TestReadOneWriteAll(t *testing.T) {
	cellScenario(t, readOneWriteAll, 3, "a b c", func(w cellWorld) {
		w.set("a", 7)
		w.Run(10 * time.Millisecond)
		w.at("a").Crash()
		w.split("b", "c")
		w.expect("c", read, 7)
		require.ErrorIs(w.t, w.try("c", write(8)).Err, register.ErrUnavailable)
		w.Heal()
		w.start("a")
		w.settle()
		w.set("c", 9)
	})
}

// halfWritten begins a write of 7 at a, and runs until its second round is on its way.
func (w cellWorld) halfWritten() *register.Call {
	c := w.at("a").begin(write(7))
	w.until("a has stored it", func() bool { return w.at("a").regs.Summary().Applied == 1 })
	return c
}

func TestAQuorumReadWritesBack(t *testing.T) {
	cellScenario(t, fiveVotes, 5, "a b c d e", func(w cellWorld) {
		for _, far := range words("c d e") {
			w.Delay("a", far, 400*time.Millisecond)
		}
		w.halfWritten()
		w.until("b has it", func() bool { return w.at("b").regs.Summary().Applied == 1 })
		w.expect("b", read, 7)
		w.at("a").Crash()
		w.at("b").Crash()
		w.expect("e", read, 7)
	})
}

func TestAServerThatRestartsEmptyDoesNotCountUntilItHasCaughtUp(t *testing.T) {
	cellScenario(t, threeVotes, 5, "a b c", func(w cellWorld) {
		w.split("a b", "c")
		w.set("a", 7)
		w.at("b").Crash()
		w.split("a", "b c")
		w.start("b")
		w.Run(10 * time.Second)
		assert.Equal(w.t, view.Joining, w.at("b").status().State)
		require.ErrorIs(w.t, w.try("c", read).Err, register.ErrUnavailable)
		w.Heal()
		w.settle()
		w.at("a").Crash()
		w.expect("c", read, 7)
	})
}

// The write reaches b, which restarts and copies from servers that it has not reached yet.
func TestARestartVoidsWhatThePredecessorHasAcknowledged(t *testing.T) {
	cellScenario(t, fiveVotes, 5, "a b c d e", func(w cellWorld) {
		for _, far := range words("c d e") {
			w.Delay("a", far, 300*time.Millisecond)
		}
		c := w.halfWritten()
		w.Run(10 * time.Millisecond)
		w.Partition(words("a"), words("b"))
		w.at("b").Crash()
		w.start("b")
		w.until("the write ends", func() bool { return finished(c) })
		holders := 0
		for _, r := range w.replicas {
			holders += int(r.regs.Summary().Applied)
		}
		require.NoError(w.t, c.Wait(expired)[0].Err)
		assert.GreaterOrEqual(w.t, holders, 3)
	})
}

func TestOnlyForceHelpsOnceAWriteQuorumHasLostItsMemory(t *testing.T) {
	cellScenario(t, threeVotes, 3, "a b c", func(w cellWorld) {
		w.set("c", 7)
		w.at("a").Crash()
		w.at("b").Crash()
		w.start("a", "b")
		w.Run(time.Minute)
		assert.Contains(w.t, w.at("a").status().Reason, "FORCE YES")
		assert.Equal(w.t, view.Minority, w.at("c").status().State)
		w.at("c").force()
		w.settle()
		w.expect("a", read, 7)
	})
}

// notStale accepts a refusal, or the latest value.
func (w cellWorld) notStale(at string, want int64) {
	w.t.Helper()
	if r := w.try(at, read); r.Err == nil {
		require.Equal(w.t, want, r.Value, "read at %s", at)
	}
}

func TestAWriteAfterASecondForceIsAboveThoseAfterTheFirst(t *testing.T) {
	cellScenario(t, fiveVotes, 4, "a b c d e", func(w cellWorld) {
		force := func(sides ...string) {
			for _, name := range words("a b d") {
				w.at(name).Crash()
			}
			w.split(sides...)
			w.start("a", "b", "d")
			w.Run(10 * time.Second)
			w.at("a").force()
			w.until("a serves", w.at("a").serving)
			w.Run(time.Second)
		}
		force("a b d e", "c")
		for n := range int64(5) {
			w.set("a", n+1)
		}
		force("a b c d", "e")
		w.set("a", 100)
		w.Heal()
		w.settle()
		w.expect("a", read, 100)
	})
}

func TestAWriteAfterForceOutlivesAnAbsentServersReturn(t *testing.T) {
	cellScenario(t, fiveVotes, 3, "a b c d e", func(w cellWorld) {
		w.split("a b c", "d e")
		for n := range int64(5) {
			w.set("a", n+1)
		}
		w.at("a").Crash()
		w.at("b").Crash()
		w.at("d").Crash()
		w.split("a b d e", "c")
		w.start("a", "b", "d")
		w.Run(10 * time.Second)
		w.at("e").force()
		w.until("a serves", w.at("a").serving)
		w.Run(time.Second)
		w.set("a", 100)
		w.Heal()
		w.settle()
		w.expect("a", read, 100)
	})
}

func TestForceDoesNotLingerInAServerWithoutASeat(t *testing.T) {
	cellScenario(t, fiveVotes, 3, "a b c d e", func(w cellWorld) {
		for _, name := range words("a b e") {
			w.at(name).Crash()
		}
		w.start("a", "b", "f")
		w.Run(10 * time.Second)
		w.at("c").force()
		w.until("a serves", w.at("a").serving)
		w.start("e")
		w.split("a b e", "c d f")
		w.at("e").Crash()
		w.split("a b c e", "d f")
		w.start("e")
		w.until("e serves", w.at("e").serving)
		w.split("a b e", "c d f")
		w.set("a", 7)
		w.at("e").Crash()
		w.at("c").forget("e")
		w.Run(10 * time.Second)
		w.notStale("c", 7)
	})
}

// A hello from c has been waiting for a, and is followed by one which says that c has gone.
func TestAServerThatLeavesAsAPartitionHealsIsNoLongerInReach(t *testing.T) {
	cellScenario(t, threeVotes, 8, "a b", func(w cellWorld) {
		w.Partition(words("a"), words("b c"))
		w.start("c")
		w.Run(time.Second + time.Duration(w.Rand().IntN(1000))*time.Millisecond)
		w.Heal()
		w.at("c").Leave()
		w.until("it has left", func() bool { return !w.at("c").Up() })
		w.settle()
	})
}
