package simulated

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/quorum"
)

// A seat is a slot for votes, which one server at a time holds. These scenarios are about servers
// that add a new seat to the group.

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

// Server d has had c's seat, but a and d restart and are forced before they have heard of that.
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

// writeOutlivesNAndA writes at a, forgets n, and restarts a where it cannot reach x. Server b must not
// then answer with an older value.
func (w cellWorld) writeOutlivesNAndA(value int64) {
	w.set("a", value)
	w.at("n").Crash()
	w.at("b").forget("n")
	w.Run(time.Second)
	w.at("a").Crash()
	w.split("x", "a b y")
	w.start("a")
	w.Run(20 * time.Second)
	w.notStale("b", value)
}

// Only a and x hear that n counts in its new seat. Server n is forgotten, and a restarts.
func TestANewSeatIsNotTakenForUnusedWhenItsServerIsForgotten(t *testing.T) {
	cellScenario(t, fiveVotes, 2, "a b x y", func(w cellWorld) {
		w.set("a", 7)
		w.Delay("n", "b", 50*time.Millisecond)
		w.Delay("n", "y", 50*time.Millisecond)
		w.start("n")
		w.until("n counts", w.at("n").counting)
		w.Partition(words("a n x"), words("b y"))
		w.Run(5 * time.Second)
		w.writeOutlivesNAndA(8)
		w.Heal()
		w.settle()
		w.expect("b", read, 8)
	})
}

// tableArrives returns a test of whether a table with so many known seats has arrived anywhere.
func (w cellWorld) tableArrives(known int) func() bool {
	arrived := false
	w.intercept = func(d layers.Datagram) layers.Datagram {
		arrived = arrived || bytes.Count(d.Msg.AppendTo(nil), []byte("Known\xc3")) == known
		return d
	}
	return func() bool { return arrived }
}

// Only x hears that n's new seat is known. Server n restarts, and is then forgotten, and a restarts.
func TestAllHearThatASeatIsKnownEvenIfItsServerRestarts(t *testing.T) {
	cellScenario(t, fiveVotes, 3, "a b x y", func(w cellWorld) {
		w.set("a", 7)
		w.split("x", "a b y")
		known := w.tableArrives(5)
		slow := func() {
			for _, to := range words("a b y") {
				w.Delay("n", to, 200*time.Millisecond)
			}
		}
		slow()
		w.start("n")
		w.until("x has heard that n's seat is known", known)
		w.Run(5 * time.Millisecond)
		w.Partition(words("n"), words("a b x y"))
		w.at("n").Crash()
		w.Run(5 * time.Second)
		w.split("x", "a b y n")
		w.start("n")
		w.Run(10 * time.Second)
		slow()
		w.connect("n", "x")
		w.until("n counts", w.at("n").counting)
		w.Partition(words("a n x"), words("b y"))
		w.connect("a", "x")
		w.Run(5 * time.Second)
		w.writeOutlivesNAndA(8)
	})
}

func TestOneOfTwoHeirsTakesTheVoteThatIsNotGivenOut(t *testing.T) {
	mode := votes(quorum.Config{Total: 7, Read: 3, Write: 5}, map[string]int{"h": 2})
	cellScenario(t, mode, 2, "a b c d h", func(w cellWorld) {
		w.set("a", 7)
		w.at("d").Leave()
		w.at("h").Leave()
		w.Run(time.Second)
		w.start("e", "f")
		w.settle()
		w.expect("e", read, 7)
	})
}

// Server x has not heard that p has g's seat, and a has lost its memory.
func TestANewSeatNeedsEnoughDonorsToLearnOfEveryHeir(t *testing.T) {
	mode := votes(quorum.Config{Total: 9}, map[string]int{"a": 3, "g": 2, "p": 2, "n": 3})
	cellScenario(t, mode, 2, "a g x", func(w cellWorld) {
		w.set("a", 7)
		w.at("g").Leave()
		w.Run(time.Second)
		w.split("a p", "x n")
		w.start("p")
		w.until("p serves", w.at("p").serving)
		w.at("a").Crash()
		w.split("p", "a x n")
		w.start("a", "n")
		require.False(w.t, w.RunUntil(20*time.Second, w.at("n").counting))
		w.Heal()
		w.settle()
		w.expect("n", read, 7)
	})
}

// Server b takes n's seat for a reservation, so it would miss a round that n had completed for p.
func TestASeatThatHasNotOpenedIsNoWitness(t *testing.T) {
	mode := votes(quorum.Config{Total: 5}, map[string]int{"n": 2})
	cellScenario(t, mode, 2, "a b g", func(w cellWorld) {
		w.set("a", 7)
		w.split("a", "b")
		known := w.tableArrives(4)
		w.Delay("n", "b", 200*time.Millisecond)
		w.at("g").Leave()
		w.Run(time.Second)
		w.start("n")
		w.until("a has heard that n's seat is known", known)
		w.Partition(words("a n p"), words("b"))
		w.Run(5 * time.Second)
		w.start("p")
		require.False(w.t, w.RunUntil(20*time.Second, w.at("p").counting))
		w.Heal()
		w.settle()
		w.expect("p", read, 7)
	})
}

// Server n's seat is vacant too, but would need x.
func TestAnHeirPrefersASeatThatHasOpened(t *testing.T) {
	cellScenario(t, votes(quorum.Config{Total: 6}, nil), 2, "a b c x z", func(w cellWorld) {
		w.set("a", 7)
		known := w.tableArrives(6)
		w.Delay("n", "x", 200*time.Millisecond)
		w.start("n")
		w.until("n's seat is known", known)
		w.at("x").Crash()
		for _, name := range words("n z") {
			w.Run(5 * time.Second)
			w.at(name).Leave()
		}
		w.Run(5 * time.Second)
		w.start("p")
		w.until("p serves", w.at("p").serving)
		w.expect("p", read, 7)
	})
}
