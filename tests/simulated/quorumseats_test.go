package simulated

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/view"
)

// A seat is a slot for votes, which one server at a time holds. These scenarios are about a seat
// that passes from one server to its successor, or heir.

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

// Only a has known of e's bid, and forgets it by restarting, so d counts.
func TestARivalThatNobodyRemembersCannotTakeTheSeat(t *testing.T) {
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

// The second c has bid for the seat, and only a knows. The third c must not count until it has
// heard from a.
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

// connect mends the links between a server and each of the others.
func (w cellWorld) connect(name, others string) {
	for _, o := range words(others) {
		w.Mend(name, o)
		w.Mend(o, name)
	}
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

// Three servers restart in turn, each after a false start that only z sees.
func TestLateNewsOfFalseStartsUnseatsNobody(t *testing.T) {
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
		require.False(w.t, w.RunUntil(time.Minute, func() bool { return !w.at("a").counting() }))
		w.settle()
		w.expect("z", read, 8)
	})
}

// Server e's bid for g's seat is held up until d has the seat and is out of reach.
func TestAClaimThatArrivesLateDoesNotUnseatTheHeir(t *testing.T) {
	for _, c := range []struct {
		cfg      quorum.Config
		founders string
	}{
		{quorum.Config{Total: 3, Read: 1, Write: 3}, "a b g"},
		{quorum.Config{Total: 4}, "a b c g"},
		{quorum.Config{Total: 5}, "a b c f g"},
	} {
		t.Run(c.founders, func(t *testing.T) {
			cellScenario(t, votes(c.cfg, nil), 4, c.founders, func(w cellWorld) {
				rest := strings.TrimSuffix(c.founders, " g")
				w.set("a", 7)
				w.at("g").Leave()
				w.Run(time.Second)
				w.Partition(words("e"), append(words(rest)[1:], "d"))
				w.Delay("e", "a", 200*time.Millisecond)
				w.start("e")
				hasBid := func() bool { return strings.HasPrefix(w.at("e").status().Reason, "copying the state") }
				w.until("e has bid", hasBid)
				w.Partition(words("e"), words("a"))
				w.Run(5 * time.Second)
				w.start("d")
				w.until("d serves", w.at("d").serving)
				w.split("d", rest+" e")
				require.False(w.t, w.RunUntil(time.Minute, w.at("e").counting))
				w.Heal()
				w.until("e is refused", func() bool { return !w.at("e").Up() })
				w.settle()
				w.expect("d", read, 7)
			})
		})
	}
}

// Only z hears an earlier d leave, and that news later takes the running d off every member list.
func TestAPredecessorsLeaveDoesNotFreeTheSeat(t *testing.T) {
	mode := votes(quorum.Config{Total: 5, Read: 2, Write: 4}, map[string]int{"d": 2, "e": 2})
	cellScenario(t, mode, 3, "a b d z", func(w cellWorld) {
		w.set("a", 7)
		w.at("d").Crash()
		w.split("z d", "a b")
		w.start("d")
		w.Run(10 * time.Second)
		w.at("d").Leave()
		w.until("it has left", func() bool { return !w.at("d").Up() })
		w.split("z", "a b d")
		w.start("d")
		w.until("d serves", w.at("d").serving)
		w.split("d", "a b z e")
		w.start("e")
		w.Run(time.Minute)
		require.Empty(w.t, w.at("a").status().Absent)
		require.Contains(w.t, w.at("e").status().Reason, "to take its place (absent: d)")

		w.at("d").Crash()
		w.at("a").forget("d")
		w.settle()
		require.NoError(w.t, w.at("a").forgotten.Err)
		w.expect("e", read, 7)
	})
}

// Neither can end a round until both seats have a server.
func TestTwoHeirsShareOutTheSeatsWhenEveryVoteIsNeeded(t *testing.T) {
	cellScenario(t, readOneWriteAll, 4, "a b c", func(w cellWorld) {
		w.set("a", 7)
		w.at("b").Leave()
		w.at("c").Leave()
		w.Run(time.Second)
		w.start("d", "e")
		w.settle()
		w.expect("d", read, 7)
		w.set("e", 8)
	})
}

func TestAServerThatIsForgottenByMistakeEarnsItsVoteAgain(t *testing.T) {
	cellScenario(t, threeVotes, 2, "a b c", func(w cellWorld) {
		w.split("a b", "c")
		w.at("a").forget("c")
		w.set("a", 7)
		w.Heal()
		w.settle()
		w.at("a").Crash()
		w.expect("b", read, 7)
	})
}

// Servers p and q each lack one vote. Server c restarts on p's side, so p counts; a then restarts on
// q's, before q has noticed that c, which has answered it, is gone.
func TestARoundNeedsItsVotesAllAtOneTime(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 5, Read: 2, Write: 4}, nil), 6, "a b c d g", func(w cellWorld) {
		w.set("a", 7)
		w.at("g").Leave()
		w.Run(time.Second)
		w.split("a b p", "c d q")
		w.start("p", "q")
		w.Run(10 * time.Second)
		w.Partition(words("c"), words("d q"))
		w.at("c").Crash()
		w.connect("c", "a b p")
		w.start("c")
		w.until("p and c count", func() bool { return w.at("p").counting() && w.at("c").counting() })
		w.Partition(words("a"), words("b c p"))
		w.at("a").Crash()
		w.connect("a", "d q")
		w.start("a")
		w.Run(5 * time.Second)
		w.Partition(words("b p"), words("a c d q"))
		w.connect("c", "a d q")
		require.False(w.t, w.RunUntil(time.Minute, w.at("q").counting))
		w.expect("p", read, 7)
	})
}

// Each one's bid arrives in the middle of the other's round.
func TestRivalsDoNotOutbidEachOtherForEver(t *testing.T) {
	cellScenario(t, threeVotes, 4, "a b c", func(w cellWorld) {
		w.at("c").Leave()
		w.Run(time.Second)
		for _, holder := range words("a b") {
			for _, successor := range words("d e") {
				w.Delay(holder, successor, 40*time.Millisecond)
				w.Delay(successor, holder, 40*time.Millisecond)
			}
		}
		w.start("d")
		w.Run(40 * time.Millisecond)
		w.start("e")
		w.until("one serves", func() bool { return w.at("d").serving() || w.at("e").serving() })
	})
}
