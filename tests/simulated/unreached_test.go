package simulated

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func TestAMinoritySaysWhyEachServerIsOutOfReach(t *testing.T) {
	scenario(t, "atomic", 1, func(w *world) {
		w.found("a b c d")
		w.Member("b").Crash()
		w.Member("c").Crash()
		w.Member("d").Pause()
		w.restart("c")
		w.Run(10 * time.Second)
		const want = `b at \S+ connection refused; c at \S+ it has restarted; d at \S+ timed out`
		assert.Regexp(w.t, want, w.Member("a").Status.Reason)
	})
}

func TestAMinorityOnDiskTellsServersThatHaveLostTheirDisksFromSilentOnes(t *testing.T) {
	durably(t, "atomic", "a b c", 1, func(w *world) {
		w.Member("b").Crash()
		w.Member("c").Crash()
		w.Disk("b").Wipe()
		w.restart("b")
		w.Run(10 * time.Second)
		assert.Regexp(w.t, `b at \S+ a server with another directory`, w.Member("a").Status.Reason)
		assert.Regexp(w.t, `c at \S+ connection refused`, w.Member("a").Status.Reason)
	})
}

// wrongKey makes every failed link read as a refusal, since the simulator has no keys.
type wrongKey struct{}

func (wrongKey) Spec() stack.Spec { return stack.Spec{Name: "wrong key", Local: true} }

func (wrongKey) Attach(p *stack.Port) error {
	stack.OnUp(p, func(d layers.LinkDown) {
		d.Cause = layers.Foreign
		d.Detail = "it has another key"
		stack.Up(p, d)
	})
	return nil
}

func TestForceIsRefusedWhileAbsentServersRefuseEvenThroughANewcomer(t *testing.T) {
	durably(t, "atomic", "a b c", 1, func(w *world) {
		w.Member("c").Crash()
		w.Partition(words("a b"), words("c d"))
		w.order = func(m *sim.Member, above ...stack.Layer) []stack.Layer {
			return slices.Insert(durableStack(8<<10)(m, above...), 2, stack.Layer(wrongKey{}))
		}
		w.restart("c")
		w.join("d", "c")
		w.Run(15 * time.Second)
		for _, name := range words("c d") {
			assert.NotContains(w.t, w.Member(name).Status.Reason, "FORCE")
			require.ErrorIs(w.t, w.Member(name).Force(), view.ErrNotLost)
		}
	})
}
