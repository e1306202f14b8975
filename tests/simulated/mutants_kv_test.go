package simulated

import "testing"

var kvMutants = []mutant{
	{"put a write above a newer record though it may be sent twice", lastWriter, []edit{
		{"apps/kv/master.go", "case overtaken && !t.firm && r.own == nil:", "case false:"},
	}},
	{"purge while a server is absent", lastWriter, []edit{
		{"layers/repair/audit.go", " && len(l.place.Absent)+len(l.reach.Absent) == 0", ""},
		{"layers/repair/vet.go", "return purged > s.consent && s.oldest <= purged", "return false"},
	}},
	{"be ready without a copy", lastWriter, []edit{
		{"layers/partition/part.go", "func(t transfer) bool { return t.done })", "func(transfer) bool { return true })"},
	}},
	{"swap at a server that is not the agreed master", atomicSwaps, []edit{
		{"apps/kv/master.go", "if t.kind == OpCAS && !slices", "if false && !slices"},
	}},
}

func TestMutantsOfTheStoreAreCaught(t *testing.T) { catch(t, kvMutants, "TestKVSweep") }
