//go:build linux

package main

type side string

const (
	atLeast side = "at least"
	atMost  side = "at most"
)

// A target is one that Pilha has set itself. Got is NaN if it was not measured.
type target struct {
	what  string
	got   float64
	side  side
	bound float64
}

func (t target) verdict() string {
	isMet := t.got >= t.bound
	if t.side == atMost {
		isMet = t.got <= t.bound
	}
	if isMet {
		return "met"
	}
	return "MISSED"
}

func (r *results) targets() []target {
	own := func(f figure) float64 { return r.median(f, pilha) }
	onDisk := func(f figure) float64 { return r.median(f, pilhaOnDisk) }
	fasterRaft := func(f figure) float64 { return max(r.median(f, "dragonboat"), r.median(f, "hashicorp/raft")) }
	return []target{
		{"64 B, × the faster Raft library", own(small) / fasterRaft(small), atLeast, 10},
		{"64 B, × the bare sequencer", own(small) / r.median(small, "bare sequencer"), atLeast, 0.25},
		{"1 KiB, × the faster Raft library", own(large) / fasterRaft(large), atLeast, 4},
		{"One at a time, × the bare sequencer", own(latency) / r.median(latency, "bare sequencer"), atMost, 2},
		{"ESCREVER, × Redis SET", own(redisWrites) / r.median(redisWrites, "Redis"), atLeast, 1.5},
		{"LER, × Redis GET", own(redisReads) / r.median(redisReads, "Redis"), atLeast, 1},
		{"Gap after kill -9, ms", own(gapAfterKill), atMost, 100},
		{"The same with --data", onDisk(gapAfterKill), atMost, 100},
		{"Gap after SIGSTOP, ms", own(gapAfterPause), atMost, 1200},
		{"The same with --data", onDisk(gapAfterPause), atMost, 1200},
		{"Longest wait during a join, ms", own(joinWait), atMost, 250},
		{"The same with --data", onDisk(joinWait), atMost, 250},
		{"Memory during a join, × the state", max(own(joinMemory), own(donorMemory)), atMost, 2.5},
		{"The same with --data", max(onDisk(joinMemory), onDisk(donorMemory)), atMost, 2.5},
		{"Allocations for a delivery of 64 B", own(allocationsOf(small)), atMost, 0.1},
		{"The same for 1 KiB", own(allocationsOf(large)), atMost, 0.1},
		{"Memory at saturation, MiB", max(own(memoryOf(small)), own(memoryOf(large))), atMost, 100},
		{"The same over a minute", own(memoryAtMost), atMost, 100},
		{"Late in that minute, × early", own(memoryLate) / own(memoryEarly), atMost, 1.25},
		{"Graph commits a second, 3 members", own(commitsOf(3, usualNodes)), atLeast, 50_000},
		{"Import, s", own(importTime), atMost, 60},
		{"The same with --data", onDisk(importTime), atMost, 60},
		{"A replica's memory then, MiB", own(importMemory), atMost, 2048},
		{"The same with --data", onDisk(importMemory), atMost, 2048},
		{"kvserver SET, × Redis", own(oneServer.sets()) / r.median(oneServer.sets(), "Redis"), atLeast, 1},
		{"kvserver GET, × Redis", own(oneServer.gets()) / r.median(oneServer.gets(), "Redis"), atLeast, 1},
		{"kvserver's memory, × Redis", own(oneServer.memory()) / r.median(oneServer.memory(), "Redis"), atMost, 1.5},
	}
}
