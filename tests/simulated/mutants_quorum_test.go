package simulated

import (
	"testing"

	"github.com/pilha-go/pilha/layers/sim"
)

var quorumMutants = []mutant{
	{"count before having copied", sim.Linearizable, []edit{
		{"layers/quorum/round.go", "case donors == 0 || uncopied >= l.cfg.Write:", "case uncopied < 0:"},
		{"layers/quorum/round.go", "(l.forced || donors == 0)", "donors < 0"},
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
