package simulated

import (
	"testing"

	"github.com/pilha-go/pilha/layers/sim"
)

var orderMutants = []mutant{
	{"skip the read barrier", sim.Linearizable, []edit{
		{"layers/propagation/readers.go", "if !r.useBarrier {", "if !r.useBarrier || r.serving {"},
	}},
	{"skip deduplication", sim.ExactlyOnce, []edit{
		{"totalorder/sequencer/sequencer.go", "if b.First < expected {", "if false {"},
	}},
	{"answer a minority's reads with nonsense", sim.Linearizable, []edit{
		{
			"apps/register/updates.go",
			"r.run(c)\n	r.calls.release(c)",
			"r.run(c)\n	if r.local.status.State == view.Minority { c.results[0].Value-- }\n	r.calls.release(c)",
		},
	}},
	{"order a batch ahead of its sender's last", sim.SenderOrder, []edit{
		{"totalorder/sequencer/sequencer.go", "if b.First > expected {", "if false {"},
	}},
	{"do not submit again after a view change", sim.NothingLost, []edit{
		{"internal/batch/sender.go", "	s.outbox.Rewind()\n", ""},
	}},
	{"deliver a cast before its cause", sim.CausalOrder, []edit{
		{"layers/causal/causal.go", "l.senders[c.sender].delivered < c.count", "l.senders[c.sender].delivered < 0"},
	}},
}

var primaryMutants = []mutant{
	{"let every replica take writes", oneMaster, []edit{
		{"layers/primary/primary.go", "Own: master.ID == e.Self.ID", "Own: true"},
	}},
	{"answer before the backups have applied", oneMaster, []edit{
		{"layers/propagation/writers.go", "if !w.awaitAll {", "if true {"},
	}},
}

func TestMutantsOfPrimaryModeAreCaught(t *testing.T) { catch(t, primaryMutants, "TestPrimarySweep") }

var lazyMutants = []mutant{
	{"trust what has arrived, with no barrier", keptContracts, []edit{
		{"layers/freshness/readers.go", "if w == (layers.Staleness{}) {", "if true {"},
	}},
}

func TestMutantsOfLazyModeAreCaught(t *testing.T) { catch(t, lazyMutants, "TestLazySweep") }

var preventiveMutants = []mutant{
	{"do not repair after a late message", repairedOrder, []edit{
		{
			"totalorder/timestamp/tentative.go",
			"if !r.misordered {\n		l.dropRollback()",
			"if true {\n		l.dropRollback()\n		l.sequence.Position = l.stablePosition",
		},
	}},
}

func TestMutantsOfPreventiveModeAreCaught(t *testing.T) {
	catch(t, preventiveMutants, "TestPreventiveSweep")
}
