package simulated

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/view"
)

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

func TestTwoServersAreReplacedAtOnce(t *testing.T) {
	cellScenario(t, fiveVotes, 5, "a b c d e", func(w cellWorld) {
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

// unheardClaim has g leave, and e claim its seat, but be cut off before the claim has arrived.
func (w cellWorld) unheardClaim() {
	w.at("g").Leave()
	w.Run(time.Second)
	w.Partition(words("e"), words("b c d f"))
	w.Delay("e", "a", 200*time.Millisecond)
	w.start("e")
	w.until("e has claimed", func() bool { return w.at("e").status().Reason == "copying the state" })
	w.Partition(words("e"), words("a"))
	w.Run(5 * time.Second)
}

func (w cellWorld) connect(name, others string) {
	for _, o := range words(others) {
		w.Mend(name, o)
		w.Mend(o, name)
	}
}

// D answers a read from g's seat, loses that to e, and claims that of f, which had a later write.
func TestAnAnswerDoesNotMoveToAnotherSeat(t *testing.T) {
	var unseated atomic.Int32
	t.Cleanup(func() { assert.Positive(t, unseated.Load(), "e has lost every tie") })
	cellScenario(t, fiveVotes, 6, "a b c f g", func(w cellWorld) {
		w.set("a", 7)
		w.unheardClaim()
		w.start("d")
		w.until("d serves", w.at("d").serving)
		w.Run(2 * time.Second)
		w.Partition(words("f"), words("a d"))
		w.Run(5 * time.Second)
		for _, from := range words("b c") {
			w.Delay(from, "a", 400*time.Millisecond)
			w.Delay(from, "d", 400*time.Millisecond)
		}
		w.connect("e", "a b c f")
		if !w.RunUntil(10*time.Second, w.at("e").counting) {
			return
		}
		unseated.Add(1)
		for _, from := range words("b c f") {
			w.Delay(from, "e", 400*time.Millisecond)
		}
		w.set("b", 8)
		c := w.at("a").begin(read)
		w.Run(5 * time.Millisecond)
		w.at("f").Crash()
		w.at("a").forget("f")
		w.until("the read ends", func() bool { return finished(c) })
		r := c.Wait(expired)[0]
		require.NoError(w.t, r.Err)
		require.EqualValues(w.t, 8, r.Value)
	})
}

// The same, but what d has given is a copy, to a server that has restarted. Only b still has the write.
func TestACopyDoesNotMoveToAnotherSeat(t *testing.T) {
	var unseated atomic.Int32
	t.Cleanup(func() { assert.Positive(t, unseated.Load(), "e has lost every tie") })
	cellScenario(t, fiveVotes, 12, "a b c f g", func(w cellWorld) {
		w.set("a", 7)
		w.unheardClaim()
		w.start("d")
		w.until("d serves", w.at("d").serving)
		w.Run(2 * time.Second)
		w.split("d", "a b c e f")
		if !w.RunUntil(30*time.Second, w.at("e").serving) {
			return
		}
		unseated.Add(1)
		w.split("d", "c e", "a b f")
		w.Run(5 * time.Second)
		w.set("b", 8)
		w.at("a").Crash()
		w.at("f").Crash()
		w.at("c").forget("f")
		w.split("a d", "c e", "b")
		w.start("a")
		w.Run(10 * time.Second)
		w.Delay("a", "d", 400*time.Millisecond)
		w.Delay("d", "a", 400*time.Millisecond)
		w.Run(2 * time.Second)
		w.connect("a", "c e")
		w.connect("d", "c e")
		w.Run(20 * time.Second)
		w.notStale("a", 8)
	})
}

// E's claim reaches b only after b has forgotten e, and a restarts before it has heard of that.
func TestForgetFreesASeatWhoseHolderIsOnNoRoster(t *testing.T) {
	var stuck atomic.Int32
	t.Cleanup(func() { assert.Positive(t, stuck.Load(), "a has always freed the seat") })
	cellScenario(t, fiveVotes, 8, "a b c f g", func(w cellWorld) {
		w.set("a", 7)
		w.unheardClaim()
		w.Partition(words("a"), words("b c f"))
		w.connect("e", "a")
		w.Run(10 * time.Second)
		w.at("e").Crash()
		w.at("b").forget("e")
		w.Run(5 * time.Second)
		w.Heal()
		w.Partition(words("a"), words("c f"))
		w.Delay("b", "a", 100*time.Millisecond)
		w.until("b has a's table", func() bool { return w.at("b").Report().Samples("servers_in_reach")[0].Value == 3 })
		w.Run(5 * time.Millisecond)
		w.at("a").Crash()
		w.Heal()
		w.Run(5 * time.Second)
		w.start("a")
		w.Run(10 * time.Second)
		w.start("d")
		if !w.RunUntil(time.Minute, w.at("d").serving) {
			stuck.Add(1)
			require.Contains(w.t, w.at("d").status().Reason, "to take its place (absent: e)")
			w.at("b").forget("e")
			w.settle()
			require.NoError(w.t, w.at("b").forgotten.Err)
		}
		w.expect("d", read, 7)
	})
}

// Only x and y know that an earlier d has claimed the seat and left. On hearing of it, d claims
// again, and so does e, which then acknowledges a write.
func TestAServerThatMustClaimAgainCopiesAgain(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 7}, nil), 3, "a b c d f x y", func(w cellWorld) {
		w.set("a", 7)
		w.at("d").Crash()
		w.split("d x y", "a b c f")
		w.start("d")
		w.Run(10 * time.Second)
		w.at("d").Leave()
		w.until("d has left", func() bool { return !w.at("d").Up() })
		w.split("x y", "a b c d f")
		w.start("d")
		w.until("d serves", w.at("d").serving)
		w.split("d y", "a b c e f x")
		w.Run(20 * time.Second)
		w.start("e")
		w.until("e serves", w.at("e").serving)
		w.split("d y", "f x", "a b c e")
		w.set("a", 8)
		w.split("d y f x", "a b c e")
		w.Run(30 * time.Second)
		w.notStale("y", 8)
		w.Heal()
		w.Run(time.Minute)
		w.expect("y", read, 8)
	})
}

// The first d claims f's seat, as e does; the second claims g's.
func TestAServerGivesUpItsPredecessorsClaimToAnotherSeat(t *testing.T) {
	cellScenario(t, fiveVotes, 4, "a b c f g", func(w cellWorld) {
		w.set("a", 7)
		w.at("f").Leave()
		w.at("g").Leave()
		w.Run(time.Second)
		w.split("d a", "b c e")
		w.start("d", "e")
		w.Run(10 * time.Second)
		w.at("d").Crash()
		w.split("a", "b c d e")
		w.start("d")
		w.Run(10 * time.Second)
		w.Heal()
		w.settle()
		require.Len(w.t, w.running(), 5)
	})
}

// D has had c's seat, but a and d restart and are forced before they have heard of that.
func TestQuorumsMeetAfterAForceHasMadeAFourthVoteOfThree(t *testing.T) {
	cellScenario(t, threeVotes, 3, "a b c", func(w cellWorld) {
		w.at("c").Leave()
		w.Run(time.Second)
		w.start("d")
		w.settle()
		w.at("a").Crash()
		w.at("d").Crash()
		w.Run(5 * time.Second)
		w.Delay("b", "a", 100*time.Millisecond)
		w.Delay("a", "b", 100*time.Millisecond)
		w.start("a")
		w.until("a has joined", func() bool { return len(w.at("a").status().Absent) > 0 })
		w.split("b", "a d")
		w.start("d")
		w.Run(10 * time.Second)
		w.at("a").force()
		w.until("a and d serve", func() bool { return w.at("d").serving() && w.at("a").serving() })
		w.Heal()
		w.settle()
		w.set("a", 8)
		w.at("a").Crash()
		w.start("a", "e")
		w.settle()
		w.expect("e", read, 8)
		w.split("a d", "b e")
		require.ErrorContains(w.t, w.try("a", write(9)).Err, "2 of 4 votes, and it takes 3")
		require.ErrorIs(w.t, w.try("b", read).Err, register.ErrUnavailable)
	})
}

// If e counted without telling d, then d could make b's successor forget e, and e give c's a copy
// that lacks the write.
func TestWithAnEvenTotalAnHeirMustTellItsRival(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 4}, nil), 4, "a b c g", func(w cellWorld) {
		w.at("g").Leave()
		w.Run(time.Second)
		w.split("a e", "b c d")
		w.start("d", "e")
		w.Run(20 * time.Second)
		require.Contains(w.t, w.at("d").status().Reason, "has not been by a")
		w.split("a b e", "c d")
		w.Run(30 * time.Second)
		require.False(w.t, w.at("d").counting() || w.at("e").counting())
		w.Heal()
		w.until("one is refused", func() bool { return len(w.running()) == 4 })
		w.settle()
	})
}

// Only a and x hear that n counts in its new seat. N is forgotten, and a restarts.
func TestANewSeatIsNotTakenForUnusedWhenItsServerIsForgotten(t *testing.T) {
	cellScenario(t, fiveVotes, 2, "a b x y", func(w cellWorld) {
		w.set("a", 7)
		w.Delay("n", "b", 50*time.Millisecond)
		w.Delay("n", "y", 50*time.Millisecond)
		w.start("n")
		w.until("n counts", w.at("n").counting)
		w.Partition(words("a n x"), words("b y"))
		w.Run(5 * time.Second)
		w.set("a", 8)
		w.at("n").Crash()
		w.at("b").forget("n")
		w.Run(time.Second)
		w.at("a").Crash()
		w.split("x", "a b y")
		w.start("a")
		w.Run(20 * time.Second)
		w.notStale("b", 8)
		w.Heal()
		w.settle()
		w.expect("b", read, 8)
	})
}

// Three servers restart in turn, each after a false start that only z sees.
func TestForceLosesNothingAfterLateNewsHasUnseatedAWriteQuorum(t *testing.T) {
	cellScenario(t, fiveVotes, 2, "a b c d z", func(w cellWorld) {
		for i, name := range words("a b c") {
			w.at(name).Crash()
			w.split("z "+name, []string{"b c d", "a c d", "a b d"}[i])
			w.start(name)
			w.Run(10 * time.Second)
			w.at(name).Leave()
			w.until("it has left", func() bool { return !w.at(name).Up() })
			w.split("z", "a b c d")
			w.start(name)
			w.until("it serves", w.at(name).serving)
		}
		w.split("a b c", "d z")
		w.set("a", 8)
		w.Heal()
		w.Run(time.Minute)
		require.Contains(w.t, w.at("a").status().Reason, "FORCE YES")
		w.at("a").force()
		w.settle()
		w.expect("z", read, 8)
	})
}
