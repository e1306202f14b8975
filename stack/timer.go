package stack

import (
	"container/heap"
	"time"
)

// A Timer runs a handler later, by the stack's clock.
type Timer struct {
	callback
	due    time.Time
	serial uint64 // orders timers that are due at the same instant
	period time.Duration
	index  int // in the heap, or -1
}

// NewTimer returns a stopped timer that runs fn.
func (p *Port) NewTimer(fn func()) *Timer {
	p.hasTimer = true
	return &Timer{callback: callback{p, "a timer", fn}, index: -1}
}

// After has the timer fire once, d from now, in place of any earlier setting.
func (t *Timer) After(d time.Duration) { t.set(d, 0) }

// Every has the timer fire each d, in place of any earlier setting. Firings
// that a paused process misses are not made up, so a layer that counts them
// does not blame its peers for its own pause.
func (t *Timer) Every(d time.Duration) { t.set(d, d) }

// Stop cancels the timer. Its handler will not run until it is set again.
func (t *Timer) Stop() {
	if t.index >= 0 {
		heap.Remove(&t.port.stack.timers, t.index)
	}
}

func (t *Timer) set(d, period time.Duration) {
	s := t.port.stack
	if s.now.IsZero() {
		panic("set a timer in Attach; do that in OnStart")
	}
	t.Stop()
	s.timerSerial++
	t.serial = s.timerSerial
	t.period = period
	// The time is strictly in the future, or a timer that sets itself could fill a turn.
	t.due = s.now.Add(max(d, time.Nanosecond))
	heap.Push(&s.timers, t)
}

func (s *Stack) fireTimers() {
	for s.failure == nil && len(s.timers) > 0 && !s.timers[0].due.After(s.now) {
		t := s.timers[0]
		if t.period > 0 {
			// A timer that is a little late keeps to its schedule. Timers that started together
			// then share their wake-ups, which are most of what an idle process costs.
			late := s.now.Sub(t.due)
			if late >= t.period/2 {
				late = 0
			}
			t.set(t.period-late, t.period)
		} else {
			t.Stop()
		}
		s.run(&t.callback)
	}
}

type timerHeap []*Timer

func (h timerHeap) Len() int { return len(h) }

func (h timerHeap) Less(i, j int) bool {
	if c := h[i].due.Compare(h[j].due); c != 0 {
		return c < 0
	}
	return h[i].serial < h[j].serial
}

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	t := x.(*Timer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	t.index = -1
	(*h)[last] = nil
	*h = (*h)[:last]
	return t
}
