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

var threeVotes = votes(quorum.Config{Total: 3}, nil)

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
		require.ErrorContains(w.t, w.try("b", read).Err, "unavailable: no quorum is in reach: 2 of 5 votes, and it takes 3")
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
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 5, "a b c d e", func(w cellWorld) {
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
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 5, "a b c d e", func(w cellWorld) {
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

func TestVotesAreNeverGivenOutTwice(t *testing.T) {
	cellScenario(t, threeVotes, 10, "a b", func(w cellWorld) {
		w.set("a", 7)
		w.start("c", "d")
		w.until("one is refused", func() bool { return len(w.running()) == 3 })
		w.settle()
		winner, loser := "c", "d"
		if w.at(loser).Up() {
			winner, loser = loser, winner
		}
		require.ErrorContains(w.t, w.at(loser).Err(), "3 of the group's 3 votes are given out")

		w.at(winner).Crash()
		w.start("e")
		w.Run(10 * time.Second)
		assert.Contains(w.t, w.at("e").status().Reason, "FORGET a server that has stopped")
		w.at("a").forget(winner)
		w.settle()
		w.at("b").Leave()
		w.Run(time.Second)
		w.expect("e", read, 7)
		w.start("f")
		w.settle()
		w.at("a").Crash()
		w.expect("f", read, 7)
	})
}

// notStale accepts a refusal, or the latest value.
func (w cellWorld) notStale(at string, want int64) {
	w.t.Helper()
	if r := w.try(at, read); r.Err == nil {
		require.Equal(w.t, want, r.Value, "read at %s", at)
	}
}

func TestTwoServersCannotBothTakeAVacantSeat(t *testing.T) {
	cellScenario(t, readOneWriteAll, 6, "a b c", func(w cellWorld) {
		w.set("a", 7)
		w.at("c").Leave()
		w.Run(time.Second)
		w.split("a d", "b e")
		w.start("d", "e")
		w.Run(10 * time.Second)
		assert.False(w.t, w.at("d").counting() && w.at("e").counting())
		w.Heal()
		w.until("one is refused", func() bool { return len(w.running()) == 3 })
		w.settle()
		w.set("a", 8)
	})
}

var readOneWriteAll = votes(quorum.Config{Total: 3, Read: 1, Write: 3}, nil)

func (r *cellReplica) counting() bool { return r.Up() && r.status().State != view.Joining }

func TestRivalsForAVacantSeatGainNothingByRestarting(t *testing.T) {
	cellScenario(t, readOneWriteAll, 4, "a b c", func(w cellWorld) {
		w.at("c").Leave()
		w.Run(time.Second)
		w.split("a d", "b e")
		w.start("d", "e")
		for _, name := range words("d e") {
			w.Run(10 * time.Second)
			w.at(name).Crash()
			w.start(name)
		}
		w.Run(10 * time.Second)
		assert.False(w.t, w.at("d").counting() || w.at("e").counting())
	})
}

// If d counted, e could come back, win the seat, and leave d reading the past.
func TestAnHeirWaitsForARivalWhoseClaimIsStillOnItsWay(t *testing.T) {
	cellScenario(t, readOneWriteAll, 6, "a b c", func(w cellWorld) {
		w.set("a", 7)
		w.at("c").Leave()
		w.Run(time.Second)
		w.Partition(words("e"), words("b"))
		w.Delay("e", "a", 200*time.Millisecond)
		w.start("e")
		w.until("e has claimed", func() bool { return w.at("e").status().Reason == "copying the state" })
		w.Partition(words("e"), words("a b d"))
		w.Run(5 * time.Second)
		w.start("d")
		w.Run(10 * time.Second)
		require.Contains(w.t, w.at("d").status().Reason, "has not been by e")
		w.at("d").Crash()
		w.start("d")
		w.Run(10 * time.Second)
		require.Contains(w.t, w.at("d").status().Reason, "has not been by e", "also after a restart")
		w.at("e").Crash()
		w.at("a").forget("e")
		w.settle()
		w.expect("d", read, 7)
	})
}

// Only a has known of e, and forgets it by restarting, so d counts. E may then win the seat.
func TestARivalThatNobodyRemembersMustStillTellTheHeir(t *testing.T) {
	cellScenario(t, readOneWriteAll, 8, "a b c", func(w cellWorld) {
		w.set("a", 7)
		w.at("c").Leave()
		w.Run(time.Second)
		w.split("a e", "b d")
		w.start("d", "e")
		w.Run(10 * time.Second)
		w.at("a").Crash()
		w.split("e", "a b d")
		w.start("a")
		w.until("d and a serve", func() bool { return w.at("d").serving() && w.at("a").serving() })
		w.Run(time.Second)
		w.split("d", "a b e")
		w.Run(40 * time.Second)
		w.expect("d", read, 7)
		require.ErrorIs(w.t, w.try("a", write(8)).Err, register.ErrUnavailable)
	})
}

// The second c has acknowledged a write. If the third counted without having heard of it, the
// dead one might win the seat, and its acknowledgement complete the write.
func TestARestartedServerIsNotOutrankedByItsPredecessor(t *testing.T) {
	cellScenario(t, readOneWriteAll, 6, "a b c", func(w cellWorld) {
		w.Delay("a", "b", 100*time.Millisecond)
		w.halfWritten()
		w.Partition(words("a c"), words("b"))
		w.at("c").Crash()
		w.Run(5 * time.Second)
		w.start("c")
		w.Run(10 * time.Second)
		w.at("c").Crash()
		w.split("a", "b c")
		w.start("c")
		w.Run(10 * time.Second)
		require.Contains(w.t, w.at("c").status().Reason, "must be seen by 3 votes")
		w.Heal()
		w.settle()
		w.expect("c", read, 7)
	})
}

func TestAWriteAfterASecondForceIsAboveThoseAfterTheFirst(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 4, "a b c d e", func(w cellWorld) {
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
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 3, "a b c d e", func(w cellWorld) {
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
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 3, "a b c d e", func(w cellWorld) {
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

func TestTwoServersAreReplacedAtOnce(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 5}, nil), 5, "a b c d e", func(w cellWorld) {
		w.set("a", 7)
		w.at("d").Leave()
		w.at("e").Leave()
		w.Run(time.Second)
		w.start("f", "g")
		w.settle()
		require.Len(w.t, w.running(), 5)
		require.Equal(w.t, view.Serving, w.at("g").status().State)
	})
}
