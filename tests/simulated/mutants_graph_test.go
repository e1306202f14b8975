package simulated

import "testing"

var graphMutants = []mutant{
	{"certify only the last check", isolation, []edit{
		{"layers/certify/request.go", "holds = holds && h.Holds(c)", "holds = h.Holds(c)"},
	}},
	{"give a joiner no keys of the history", isolation, []edit{
		{"layers/certify/snapshot.go", "w.add(in.keys(), int(cost))", "w.add(in.keys()[:0], int(cost))"},
	}},
	{"miss phantoms", isolation, []edit{
		{"apps/graph/local.go", "	t.sets.Read(k, t.at)\n	stored", "	stored"},
	}},
	{"let an edge's end be deleted meanwhile", isolation, []edit{
		{"apps/graph/local.go", "t.sets.Rely(presenceKey(end), t.at)\n", ""},
	}},
}

func TestMutantsOfTheGraphAreCaught(t *testing.T) { catch(t, graphMutants, "TestGraphSweep") }
