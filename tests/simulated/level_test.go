package simulated

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const tooEarly = "the group is at feature level 2, and this release supports up to 1"

// foundOld starts three servers of the first release.
func (w *world) foundOld() {
	limitLevel(w.Sim, level.First, "a b c")
	w.StartAll("a", "b", "c")
	w.settle("")
}

// restartAs restarts a server as the release of that level, and waits until it serves.
func (w *world) restartAs(name string, highest int) {
	w.Member(name).Crash()
	w.MaxLevel(name, highest)
	w.Run(time.Second)
	w.restart(name)
	w.settle("")
	w.Run(2 * time.Second)
}

func (w *world) requireLevel(want int) {
	w.t.Helper()
	for _, m := range w.Running() {
		if m.View.Number != 0 {
			require.Equal(w.t, want, m.View.Level, "at %s", m.Name())
			require.NotContains(w.t, m.View.Settings.Get("stack"), "level", "the layers see the settings unmarked")
		}
	}
}

func TestTheLevelRisesOnceEveryMemberSupportsIt(t *testing.T) {
	bothOrders(t, "atomic", 5, func(w *world) {
		w.foundOld()
		w.expect("a", add(1), 1)
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.restartAs("a", level.First)
		w.restartAs("c", level.Latest)
		w.requireLevel(level.First)
		w.restartAs("a", level.Latest)
		w.requireLevel(level.Latest)
		w.expect("c", add(1), 2)

		before := w.Member("a").View
		w.MaxLevel("d", level.First)
		w.awaitRefusal(w.join("d", "a"), tooEarly)
		assert.Equal(w.t, before, w.Member("a").View)
	})
}

func TestTheLevelWaitsForAnOlderServerThatIsAbsent(t *testing.T) {
	bothOrders(t, "atomic", 3, func(w *world) {
		w.foundOld()
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.Member("c").Pause()
		w.Run(10 * time.Minute)
		w.requireLevel(level.First)
		w.Member("c").Resume()
		w.settle("")
	})
}

func TestWithoutExpectTheLevelWaitsAMinuteForAnOlderMember(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.MaxLevel("a", level.First)
		w.grow("a b c")
		w.Run(time.Second)
		w.Member("a").Crash()
		w.Run(55 * time.Second)
		w.requireLevel(level.First)
		w.Run(10 * time.Second)
		w.requireLevel(level.Latest)
	})
}

func TestTheLevelRisesOnceAnAbsentVoterIsForgotten(t *testing.T) {
	durably(t, "atomic", "", 3, func(w *world) {
		w.foundOld()
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.Member("c").Crash()
		w.settle("")
		require.NoError(w.t, w.Member("a").Forget("c"))
		w.Run(5 * time.Second)
		w.requireLevel(level.Latest)
	})
}

func TestAnOlderServerThatTheLevelOvertakesAsItJoinsIsRefused(t *testing.T) {
	durably(t, "atomic", "", 3, func(w *world) {
		w.foundOld()
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.MaxLevel("d", level.First)
		w.When("d", logevent.RaftJoining, func() {
			w.Partition(words("d"), words("a b c"))
			w.Member("d").Pause()
		})
		d := w.join("d", "a")
		w.Run(5 * time.Second)
		w.Member("c").Crash()
		w.MaxLevel("c", level.Latest)
		w.restart("c")
		w.until("the level to rise", func() bool { return w.Member("a").View.Level == level.Latest })
		w.Heal()
		d.Resume()
		w.awaitRefusal(d, tooEarly)
	})
}

func TestForceInAMixedGroupLetsTheOlderSurvivorsRejoin(t *testing.T) {
	durably(t, "besteffort", "", 4, func(w *world) {
		limitLevel(w.Sim, level.First, "b c d e")
		w.StartAll(words("a b c d e")...)
		w.settle("")
		w.Member("b").Crash() // so that a has the longer log
		w.expect("a", add(1), 1)
		for _, name := range words("c d e") {
			w.Member(name).Crash()
		}
		eachLink("a b", func(from, to string) { w.Delay(from, to, 20*time.Millisecond) })
		w.restart("b")
		w.Run(10 * time.Second)
		require.NoError(w.t, w.Member("a").Force())
		w.settle("")
		assert.Len(w.t, w.Running(), 2)
		w.requireLevel(level.First)
	})
}

func (w kvWorld) restartAs(name string, highest int) {
	w.server(name).Crash()
	w.MaxLevel(name, highest)
	w.Run(time.Second)
	w.start(name)
	w.settle()
	w.Run(5 * time.Second)
}

func (w kvWorld) requireLevel(want int) {
	w.t.Helper()
	for _, s := range w.running() {
		require.Equal(w.t, want, s.panel.Status().View.Level, "at %s", s.Name())
	}
}

func TestTheLevelOfAMeshRisesOnceEveryServerSupportsIt(t *testing.T) {
	everyStorage(t, 3, "a b c", func(w kvWorld) {
		limitLevel(w.Sim, level.First, "a b c")
		w.found()
		w.fill("a", "key", 0, 50)
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.server("c").Crash()
		w.Run(10 * time.Minute)
		w.requireLevel(level.First)
		w.restartAs("c", level.First)
		w.restartAs("a", level.First)
		w.restartAs("c", level.Latest)
		w.requireLevel(level.First)
		w.restartAs("a", level.Latest)
		w.requireLevel(level.Latest)
		w.restartAs("b", level.Latest)
		w.requireLevel(level.Latest)
		w.holds("b", "key", 0, 50)

		w.MaxLevel("d", level.First)
		d := w.startAs("d", "d")
		w.until("the refusal", func() bool { return !d.Up() })
		var refused *view.RefusedError
		require.ErrorAs(w.t, d.Err(), &refused)
		assert.Contains(w.t, refused.Reason, tooEarly)
	})
}

func TestAServerThatHasStoredTheLevelAdmitsNoOlderOne(t *testing.T) {
	kvScenario(t, onDisk, 4, "a b c", func(w kvWorld) {
		limitLevel(w.Sim, level.First, "a b c d")
		w.found()
		w.restartAs("a", level.Latest)
		w.restartAs("b", level.Latest)
		w.server("c").Crash()
		w.MaxLevel("c", level.Latest)
		w.Run(time.Second)
		w.start("c")
		w.until("c to reach a and b", func() bool { return w.server("c").measure("servers_in_reach") == 2 })

		// c is the last to store the level, and then raises it where a and b cannot hear.
		w.Disk("c").Stall(true)
		w.until("all to begin storing", func() bool { return w.Steps()[logevent.MeshStoringLevel] == 3 })
		w.Run(500 * time.Millisecond)
		w.Disk("c").Stall(false)
		w.Partition(words("c"), words("a b d e"))
		w.Run(10 * time.Second)
		w.start("e") // it must not admit d either, even after a restart
		w.Run(10 * time.Second)
		w.server("e").Crash()
		w.start("e")
		w.Run(10 * time.Second)
		w.seeds = words("a b e")
		w.start("d")
		w.Run(20 * time.Second)
		require.ErrorContains(w.t, w.server("d").Err(), "needs a later release")
	})
}

func TestRostersAreAskedForAgainAfterANetworkPartition(t *testing.T) {
	kvScenario(t, onDisk, 8, "a b x", func(w kvWorld) {
		limitLevel(w.Sim, level.First, "a b x c")
		w.found()
		w.restartAs("x", level.Latest)
		w.Delay("x", "a", 50*time.Millisecond) // so its member list comes after a has opened its links
		w.restartAs("a", level.Latest)
		w.Partition(words("a b"), words("x c"))
		w.Run(5 * time.Second)
		w.start("c")
		w.Run(10 * time.Second)
		require.True(w.t, w.server("c").serving())
		w.server("c").Crash()
		w.server("b").Crash()
		w.MaxLevel("b", level.Latest)
		w.Run(time.Second)
		w.start("b")
		w.Run(w.Between(70*time.Second, 71*time.Second))
		w.Heal()
		w.Run(time.Minute)
		require.Zero(w.t, w.Steps()[logevent.MeshStoringLevel], "c has never run the new release")
	})
}

func TestServersThatWereDownWhileAnOlderOneJoinedDoNotStoreTheLevel(t *testing.T) {
	kvScenario(t, onDisk, 6, "a b x", func(w kvWorld) {
		limitLevel(w.Sim, level.First, "a b x c")
		w.found()
		w.server("a").Crash()
		w.server("b").Crash()
		w.start("c")
		w.Run(10 * time.Second)
		w.server("x").Crash()
		w.server("c").Crash()
		limitLevel(w.Sim, level.Latest, "a b x")
		w.start("a", "b")
		w.Run(w.Between(8*time.Second, 9*time.Second))
		w.start("x")
		w.Run(2 * time.Minute)
		assert.Zero(w.t, w.Steps()[logevent.MeshStoringLevel])
		w.MaxLevel("c", level.Latest)
		w.start("c")
		w.Run(10 * time.Second)
		w.requireLevel(level.Latest)
	})
}

// An injector sends what a later release might, from its place in the stack.
type injector struct{ port *stack.Port }

func (f *injector) Attach(p *stack.Port) error {
	f.port = p
	return nil
}

func TestAnOrderedMessageOfAnUnknownKindStopsTheMember(t *testing.T) {
	const unknownKind = 99
	broadcast := func(p *stack.Port) { stack.Down(p, totalorder.Broadcast{Msg: codec.Header(unknownKind)}) }
	cast := func(p *stack.Port) { stack.Down(p, layers.Cast{Msg: codec.Header(unknownKind)}) }
	for name, c := range map[string]struct {
		order order
		place int // of the injector, from the top of the order's layers
		send  func(*stack.Port)
	}{
		"propagation": {orderedStack, 0, broadcast},
		"sequencer":   {orderedStack, 3, cast},
		"timestamp":   {timestampStack(time.Second, true), 3, cast},
	} {
		t.Run(name, func(t *testing.T) {
			f := &injector{}
			g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
				all := c.order(m)
				return append(slices.Insert(all, len(all)-c.place, stack.Layer(f)), modeLayers("atomic")...)
			})
			m := g.Start(sim.Command{Name: "a"})
			require.True(t, g.Settle(time.Minute))
			require.NoError(t, f.port.Post(expired, func() { c.send(f.port) }))
			m.Wake()
			g.Run(time.Second)
			assert.ErrorContains(t, m.Err(), "a message of kind 99 that this release cannot read")
		})
	}
}
