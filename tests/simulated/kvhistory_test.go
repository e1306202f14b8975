package simulated

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/layers/sim"
)

// A kvEvent is an operation. One that has not succeeded never ends.
type kvEvent struct {
	kv.Op
	kv.Result
	number       int
	at           *kvServer
	began, ended time.Duration
}

func (e *kvEvent) succeeded() bool { return e.ended != math.MaxInt64 }

// value is what the operation has read, or would leave.
func (e *kvEvent) value() string {
	switch e.Kind {
	case kv.OpGet:
		return valueOf(e.Result)
	case kv.OpDel:
		return missing
	}
	return string(e.Op.Value)
}

func (e *kvEvent) String() string {
	verb := [...]string{kv.OpGet: "GET", kv.OpSet: "SET", kv.OpDel: "DEL", kv.OpCAS: "CAS"}[e.Kind]
	return fmt.Sprintf("#%d %s %s=%s at %s from %.6f: %v %v", e.number, verb, e.Key, e.value(), e.at.Name(), e.began.Seconds(), e.OK, e.Err)
}

type kvHistory struct {
	events    []*kvEvent
	finalFrom int // the reads that come after all has settled
}

func (h *kvHistory) check(rough, skewed bool) error {
	byKey := map[string][]*kvEvent{}
	for _, e := range h.events {
		byKey[string(e.Key)] = append(byKey[string(e.Key)], e)
	}
	// Across a partition, clocks that are wrong order only what one process has done.
	before := func(a, b *kvEvent) bool { return a.ended < b.began && (a.at == b.at || !rough || !skewed) }
	for _, e := range h.events {
		final := e.number >= h.finalFrom
		switch {
		case final && !e.succeeded():
			return &sim.Violation{Property: sim.Progress, Detail: e.String()}
		case e.Kind != kv.OpGet || !e.succeeded() || string(e.Key) == counterKey:
		default:
			if why := explain(e, byKey[string(e.Key)], before, final || !rough); why != "" {
				return &sim.Violation{Property: lastWriter, Detail: e.String() + ", but " + why}
			}
		}
	}
	if why := counted(byKey[counterKey]); why != "" && !rough {
		return &sim.Violation{Property: atomicSwaps, Detail: why}
	}
	return nil
}

// explain looks for a write that a read may have returned, and says why there is none. If the
// read must be fresh, that write may not have been superseded.
func explain(read *kvEvent, events []*kvEvent, before func(a, b *kvEvent) bool, fresh bool) (why string) {
	var later []*kvEvent // writes that were over when it began
	for _, e := range events {
		if fresh && e.Kind != kv.OpGet && e.ended < read.began {
			later = append(later, e)
		}
	}
	if why = "nobody has written that"; read.value() == missing && len(later) == 0 {
		return ""
	}
	for _, source := range events {
		if source.Kind == kv.OpGet || source.value() != read.value() || source.began > read.ended || errors.Is(source.Err, kv.ErrUnavailable) {
			continue
		}
		sightings := []*kvEvent{source}
		if source.Kind == kv.OpSet {
			sightings = slices.DeleteFunc(slices.Clone(events), func(e *kvEvent) bool { return e.value() != read.value() })
		}
		i := slices.IndexFunc(later, func(w *kvEvent) bool {
			return w != source && slices.ContainsFunc(sightings, func(s *kvEvent) bool { return before(s, w) })
		})
		if i < 0 {
			return ""
		}
		why = fmt.Sprint(source, " was superseded by ", later[i])
	}
	return why
}

// counted checks a counter that only CAS has changed, by one at a time.
func counted(events []*kvEvent) (why string) {
	winners, doubtful := map[string]*kvEvent{}, map[string]bool{}
	for _, e := range events {
		switch {
		case e.Kind == kv.OpCAS && e.succeeded() && e.OK && winners[e.value()] != nil:
			return fmt.Sprint("both ", winners[e.value()], " and ", e)
		case e.Kind == kv.OpCAS && e.succeeded() && e.OK:
			winners[e.value()] = e
		case e.Kind == kv.OpCAS && !e.succeeded() && !errors.Is(e.Err, kv.ErrUnavailable):
			doubtful[e.value()] = true
		}
	}
	last := events[len(events)-1]
	count, err := strconv.Atoi(last.value())
	for n := 1; n <= count; n++ {
		if value := strconv.Itoa(n); winners[value] == nil && !doubtful[value] {
			return fmt.Sprint(last, ", but nobody has made it ", n)
		}
	}
	if next := winners[strconv.Itoa(count+1)]; err != nil || next != nil {
		return fmt.Sprint(last, ", after ", next)
	}
	return ""
}
