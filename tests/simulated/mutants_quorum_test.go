package simulated

import (
	"testing"

	"github.com/pilha-go/pilha/layers/sim"
)

var quorumMutants = []mutant{
	{"vote before having copied", sim.Linearizable, []edit{
		{"layers/quorum/round.go", "t.donors == 0 || t.uncopiedWeight >= writeWeight", "false"},
		{"layers/quorum/round.go", "forced || t.donors == 0", "false"},
	}},
}

func TestMutantsOfQuorumModeAreCaught(t *testing.T) { catch(t, quorumMutants, "TestQuorumSweep") }

var optimisticMutants = []mutant{
	{"take no notice that a write has been superseded", convergence, []edit{
		{"layers/optimistic/cell.go", "case theirs.stamp == mine.stamp && mine.live && !theirs.live:", "case false:"},
	}},
}

func TestMutantsOfOptimisticModeAreCaught(t *testing.T) {
	catch(t, optimisticMutants, "TestOptimisticSweep")
}
