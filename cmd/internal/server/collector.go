package server

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Go lets garbage grow as large as the live heap, which would double the memory of a
// large state. Here it grows to a quarter of that, or to garbageFloor.
const (
	leastPercent = 25
	garbageFloor = 32 << 20
)

func collectorPercent(live uint64) int {
	return int(min(max(100*garbageFloor/max(live, 1), leastPercent), 100))
}

// paceCollector sets the percentage after each collection, unless the user has set GOGC.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(collectorPercent(live[0].Value.Uint64()))
	runtime.AddCleanup(new(*int), func(struct{}) { paceCollector() }, struct{}{}) // on garbage, so the next collection runs it
}
