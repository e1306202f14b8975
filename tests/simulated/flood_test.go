package simulated

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
)

// A flood is a storm under so much load that logs, tails and joiners' queues fill. Each seed moves
// hundreds of MiB, so these sweeps run few.
func TestFloodSweep(t *testing.T) {
	skipIfShort(t, "a seed moves hundreds of MiB")
	rare := []string{
		logevent.SequencerSlowingWriters,
		logevent.SequencerTailFetched,
		logevent.SequencerTailTooShort,
	}
	sweep(t, *seeds/50, rare, func(cfg sim.Config) (*sim.Group, error) { return runFloodStorm(cfg, false) })
}

func TestDurableFloodSweep(t *testing.T) {
	skipIfShort(t, "a seed moves hundreds of MiB")
	rare := []string{
		logevent.RaftLogFull,
		logevent.RaftCompactingWithCopy,
		logevent.RaftCopyGivenUp,
	}
	sweep(t, *seeds/50, rare, func(cfg sim.Config) (*sim.Group, error) { return runFloodStorm(cfg, true) })
}

func runFloodStorm(cfg sim.Config, durable bool) (*sim.Group, error) {
	r := rand.New(rand.NewPCG(cfg.Seed, 8))
	w := &talkLoad{below: orderedStack, ordered: true, ballast: 8 << 20}
	if durable {
		w.below = durableStack(0)
	}
	g := sim.NewGroup(cfg, w.declare)
	w.start(g)
	names := words("a b c")
	g.StartAll(names...)
	g.Settle(20 * time.Second)
	plan := sim.Storm{Duration: 4 * time.Second}
	for _, m := range g.Running() {
		plan.Commands = append(plan.Commands, m.Command)
	}

	// One server is slowed, cut off or paused for long enough to fall far behind. The storm comes on top of that.
	members := g.Running()[0].View.Members
	writer := members[1].Name
	laggard := members[2].Name
	switch cfg.Seed % 3 {
	case 0:
		joiner := sim.Command{Name: "d", Seeds: names}
		plan.Commands = append(plan.Commands, joiner)
		// In memory, the donor then differs from the leader, whose casts come fast.
		if !durable {
			g.Member("a").Leave()
			g.Run(time.Second)
			g.Start(g.Member("a").Command)
			g.Settle(20 * time.Second)
		}
		for _, name := range []string{"a", members[0].Name} {
			g.Throttle(name, "d", 256<<10<<r.IntN(2))
		}
		g.Start(joiner)
	case 1:
		g.Partition([]string{writer}, []string{laggard})
	default:
		g.Member(laggard).Pause()
		g.After(g.Between(2*time.Second, 4*time.Second), g.Member(laggard).Resume)
	}
	flooding := true
	var flood func()
	flood = func() {
		if flooding {
			w.say(g.Member(writer), 2, 256<<10)
			g.After(30*time.Millisecond, flood)
		}
	}
	flood()
	g.Run(16 * time.Second)
	g.Storm(plan)
	flooding = false
	g.Calm(plan.Commands)
	if err := g.Check(); err != nil {
		return g, err
	}
	if err := w.finish(); err != nil {
		return g, err
	}
	return g, g.Check()
}
