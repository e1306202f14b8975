package server

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Go lets garbage grow as large as the live heap, which would double the memory of a
// large state. A server lets it grow to a quarter of the live heap, or to garbageFloor if that is more.
const (
	leastPercent = 25
	garbageFloor = 32 << 20
)

// collectorPercent returns the value of GOGC for a live heap of so many bytes.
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
	// This object is garbage at once, so the next collection runs its cleanup.
	garbage := new(*int)
	runtime.AddCleanup(garbage, func(struct{}) { paceCollector() }, struct{}{})
}
