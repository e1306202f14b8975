package raft

import (
	"time"

	"github.com/pilha-go/pilha/internal/timeouts"
)

const (
	// maxDiskLag is by how many bytes a slow disk may fall behind the majority's. At twice that, the
	// leader has to wait for it.
	maxDiskLag = appendBytes / 2
	// probeEvery is how often a slow disk that has nothing to do is tried again.
	probeEvery = time.Second
)

// diskHealth judges from a disk's answers whether it keeps up with the group.
//
// A member delivers what a majority has synced without waiting for its own disk, so a slow disk holds
// nobody back while it can take the load. If it cannot, its server is excluded from the view, and
// stays out until the disk has recovered. A disk is
//
//	slow        if it takes Timeouts.SlowDisk to answer; it is named in the log
//	lagging     if it has been far behind the majority's for half of Timeouts.Overload; it is named too
//	stalled     if it has answered nothing for Timeouts.StalledDisk
//	overloaded  if it has been slow and far behind the majority's for Timeouts.Overload
//	unfit       from when it is stalled or overloaded until it has recovered
type diskHealth struct {
	timeouts *timeouts.Timeouts

	// The disk sets these, in ticks.
	latency int // of the latest commit
	silence int // since the last answer, while another is due
	idle    int // since the last commit was answered, while none is due

	laggingTicks    int
	overloadedTicks int
	slowTicksLeft   int // for which it still counts as having been slow
	calmTicks       int // since it was last stalled or overloaded
	unfit           bool
}

func (h *diskHealth) responseTime() int { return max(h.latency, h.silence) }

func (h *diskHealth) isSlow() bool { return h.responseTime() > h.timeouts.SlowDisk }

// wasSlow stays true for a moment longer than isSlow, since a slow disk seems quick now and then.
func (h *diskHealth) wasSlow() bool { return h.slowTicksLeft > 0 }

func (h *diskHealth) isStalled() bool { return h.silence >= h.timeouts.StalledDisk }

// holdsGroupBack reports whether the disk is stalled or overloaded.
func (h *diskHealth) holdsGroupBack() bool {
	return h.isStalled() || h.overloadedTicks >= h.timeouts.Overload
}

// slowness returns how long the disk takes if it is slow or lagging, and otherwise zero.
func (h *diskHealth) slowness() time.Duration {
	isLagging := h.laggingTicks >= h.timeouts.Overload/2
	if !h.isSlow() && !isLagging {
		return 0
	}
	return time.Duration(max(h.responseTime(), 1)) * h.timeouts.Tick
}

// needsProbe reports whether an empty commit is due. Only a commit can show that a disk has recovered.
func (h *diskHealth) needsProbe() bool {
	isInDoubt := h.wasSlow() || h.unfit
	return isInDoubt && h.idle >= h.timeouts.Ticks(probeEvery)
}

// tick is told how the disk stands at this moment.
func (h *diskHealth) tick(lagging, overloaded bool) {
	h.laggingTicks = countTowards(h.timeouts.Overload, h.laggingTicks, lagging)
	h.overloadedTicks = countTowards(2*h.timeouts.Overload, h.overloadedTicks, overloaded)
	if h.isSlow() {
		h.slowTicksLeft = h.timeouts.Overload
	} else {
		h.slowTicksLeft = max(h.slowTicksLeft-1, 0)
	}
	if overloaded || h.isStalled() {
		h.calmTicks = 0
	} else {
		h.calmTicks++
	}
	if h.holdsGroupBack() {
		h.unfit = true
	} else if h.hasRecovered() {
		h.unfit = false
	}
}

// hasRecovered reports whether the disk is quick again, for longer than one lucky answer. A disk that
// stays slow may be no slower than the others, so after a long calm it has another try too.
func (h *diskHealth) hasRecovered() bool {
	isQuick := h.responseTime() <= h.timeouts.SlowDisk/2 && !h.wasSlow()
	return isQuick || h.calmTicks >= h.timeouts.Settled
}
