package statetransfer_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// newCluster returns clusters whose snapshots have the given size. If damage is set, a bit of
// the third large datagram that each process receives is flipped.
func newCluster(snapshotSize int, damage bool) func(seed uint64) *transcript.Cluster {
	return func(seed uint64) *transcript.Cluster {
		c := &transcript.Cluster{}
		g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
			name := m.Command.Name
			app := c.NewApp(name)
			app.SnapshotSize = snapshotSize
			all := []stack.Layer{
				reliable.New(),
				vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
				m.CastTap(),
				sequencer.New(),
				statetransfer.New(),
				m.OrderTap(),
				app,
			}
			if damage {
				return append([]stack.Layer{&bitFlipper{target: 3}}, all...)
			}
			return all
		})
		g.Addr("low") // addresses rise in the order of first use, so this name has the lowest
		c.Sim = g
		c.Start = func(cmd transcript.Command) (transcript.Process, error) { return g.Start(sim.Command(cmd)), nil }
		return c
	}
}

// A bitFlipper damages one of the large datagrams that arrive.
type bitFlipper struct{ seen, target int }

func (f *bitFlipper) Attach(p *stack.Port) error {
	stack.OnUp(p, func(d layers.Datagram) {
		if d.Msg.Len() > 100<<10 {
			f.seen++
			if f.seen == f.target {
				data := d.Msg.AppendTo(nil)
				data[len(data)-1] ^= 1
				d.Msg = stack.NewMessage(data)
			}
		}
		stack.Up(p, d)
	})
	return nil
}

func TestTheDonorIsTheMemberWithTheLowestAddress(t *testing.T) {
	transcript.Play(t, newCluster(0, false), func(s transcript.Scenario) {
		s.Do("start a b expect=2", "run 5s", "broadcast a x", "run 1s")

		// A joiner is no donor, even with the lowest address of all.
		s.Do("start low seeds=b", "run 5s")
		assert.Equal(s.T, 1, s.App("a").Snapshots)

		// Once it is a member it donates, though it is the youngest.
		s.Do("start c seeds=a", "run 5s")
		assert.Equal(s.T, 1, s.App("low").Snapshots)
		assert.Equal(s.T, 1, s.App("a").Snapshots)
		assert.Zero(s.T, s.App("b").Snapshots)
		assert.Equal(s.T, "a b c low: state [x]", s.Do("state"))
	})
}

func TestADamagedChunkIsFetchedAgain(t *testing.T) {
	transcript.Play(t, newCluster(1<<20, true), func(s transcript.Scenario) {
		s.Do("start a", "run 5s", "broadcast a x", "start b seeds=a", "run 5s")
		assert.Equal(s.T, "a b: serving; view 3: a b", s.Do("status"))
		assert.Equal(s.T, "a b: state [x]", s.Do("state"))
		assert.Equal(s.T, 2, s.App("b").Restores)
	})
}

func TestALeavingDonorFinishesFirst(t *testing.T) {
	transcript.Play(t, newCluster(8<<20, false), func(s transcript.Scenario) {
		s.Do("start a", "run 5s", "broadcast a x y")
		s.Do("when a statetransfer: donating then leave a", "start b seeds=a", "run 10s")
		assert.Equal(s.T, "a: stopped", s.Do("status a"))
		assert.Regexp(s.T, `^b: serving; view \d+: b$`, s.Do("status b"))
		assert.Equal(s.T, "b: state [x y]", s.Do("state"))
	})
}

func TestALeavingDonorWaitsForItsLastChunkToArrive(t *testing.T) {
	transcript.Play(t, newCluster(4<<20, false), func(s transcript.Scenario) {
		s.Do("start a b expect=2", "run 5s", "start low seeds=a", "run 5s")
		s.Do("delay low d 5ms", "when low statetransfer: donating then leave low", "start d seeds=a", "run 10s")
		assert.Equal(s.T, "low: stopped", s.Do("status low"))
		assert.Regexp(s.T, `^a b d: serving; view \d+: a b d$`, s.Do("status a b d"))
		assert.Equal(s.T, 1, s.App("d").Restores, "no other donor had to begin again")
	})
}

func TestADonorInAMinorityLeavesWithoutFinishing(t *testing.T) {
	transcript.Play(t, newCluster(0, false), func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 5s")
		s.Do("when a statetransfer: donating then partition a | b c d", "start d seeds=b", "run 100ms")
		require.Equal(s.T, view.Joining, s.App("d").Status.State)
		s.Do("leave a", "run 20s")
		assert.Equal(s.T, "a: stopped", s.Do("status a"))
		assert.Regexp(s.T, `^b c d: serving; view \d+: b c d$`, s.Do("status b c d"))
	})
}
