package simulated

import "testing"

var kvMutants = []mutant{
	{"put a write above a newer record though it may be sent twice", lastWriter, []edit{
		{"apps/kv/execution.go", "mayBeResent := !t.forced && e.local == nil", "mayBeResent := false"},
	}},
	{"purge while a server is absent", lastWriter, []edit{
		{"layers/repair/peers.go", "if len(place.Absent) > 0 || len(s.reach.Absent) > 0 {", "if false {"},
		{"layers/repair/watermarks.go", "return purged > w.synced && w.oldestLive <= purged", "return false"},
	}},
	{"be ready without a copy", lastWriter, []edit{
		{"layers/partition/transfer.go", "func(t transfer) bool { return t.done })", "func(transfer) bool { return true })"},
	}},
	{"swap at a server that is not the agreed master", atomicSwaps, []edit{
		{"apps/kv/master.go", "if t.kind == OpCAS && !slices", "if false && !slices"},
	}},
}

func TestMutantsOfTheStoreAreCaught(t *testing.T) { catch(t, kvMutants, "TestKVSweep") }
