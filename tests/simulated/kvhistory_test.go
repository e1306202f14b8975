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

// never is the end of an operation that has not succeeded.
const never = time.Duration(math.MaxInt64)

// A kvEvent is an operation. One that has not succeeded never ends.
type kvEvent struct {
	kv.Op
	kv.Result
	number       int
	at           *kvServer
	began, ended time.Duration
}

func (e *kvEvent) succeeded() bool { return e.ended != never }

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
	return fmt.Sprintf("#%d %s %s=%s at %s from %.6f: %v %v",
		e.number, verb, e.Key, e.value(), e.at.Name(), e.began.Seconds(), e.OK, e.Err)
}

type kvHistory struct {
	events    []*kvEvent
	finalFrom int // the number of the first read that comes after all has settled
}

func (h *kvHistory) check(rough, skewed bool) error {
	byKey := map[string][]*kvEvent{}
	for _, e := range h.events {
		byKey[string(e.Key)] = append(byKey[string(e.Key)], e)
	}
	before := func(a, b *kvEvent) bool {
		// Across a partition, clocks that are wrong order only what one process has done.
		clocksOrderThem := a.at == b.at || !rough || !skewed
		return a.ended < b.began && clocksOrderThem
	}
	for _, e := range h.events {
		final := e.number >= h.finalFrom
		if final && !e.succeeded() {
			return &sim.Violation{Property: sim.Progress, Detail: e.String()}
		}
		if e.Kind != kv.OpGet || !e.succeeded() || string(e.Key) == counterKey {
			continue
		}
		mustBeFresh := final || !rough
		if why := explainRead(e, byKey[string(e.Key)], before, mustBeFresh); why != "" {
			return &sim.Violation{Property: lastWriter, Detail: e.String() + ", but " + why}
		}
	}
	if why := checkCounter(byKey[counterKey]); why != "" && !rough {
		return &sim.Violation{Property: atomicSwaps, Detail: why}
	}
	return nil
}

// mayBeSourceOf reports whether e is a write whose value the read can have returned.
func (e *kvEvent) mayBeSourceOf(read *kvEvent) bool {
	if e.Kind == kv.OpGet || errors.Is(e.Err, kv.ErrUnavailable) {
		return false
	}
	return e.value() == read.value() && e.began <= read.ended
}

// explainRead looks among the events on a key for a write that a read may have returned, and says
// why there is none. If the read must be fresh, that write must not have been superseded.
func explainRead(read *kvEvent, events []*kvEvent, before func(a, b *kvEvent) bool, mustBeFresh bool) (why string) {
	var completed []*kvEvent // the writes that the read must take into account
	for _, e := range events {
		if mustBeFresh && e.Kind != kv.OpGet && e.ended < read.began {
			completed = append(completed, e)
		}
	}
	if read.value() == missing && len(completed) == 0 {
		return ""
	}

	why = "nobody has written that"
	for _, source := range events {
		if !source.mayBeSourceOf(read) {
			continue
		}
		// The source had taken effect by the end of each of these events. The value of a SET is
		// unique, so a read that has returned it is evidence too.
		evidence := []*kvEvent{source}
		if source.Kind == kv.OpSet {
			evidence = slices.DeleteFunc(slices.Clone(events), func(e *kvEvent) bool {
				return e.value() != read.value()
			})
		}
		superseding := slices.IndexFunc(completed, func(write *kvEvent) bool {
			return write != source && slices.ContainsFunc(evidence, func(e *kvEvent) bool { return before(e, write) })
		})
		if superseding < 0 {
			return ""
		}
		why = fmt.Sprint(source, " was superseded by ", completed[superseding])
	}
	return why
}

// checkCounter checks a counter that only CAS has changed, by one at a time, and says what is wrong.
func checkCounter(events []*kvEvent) (why string) {
	winners := map[string]*kvEvent{} // the CAS that has set each value
	doubtful := map[string]bool{}    // the values that a CAS with an unknown outcome may have set
	for _, e := range events {
		if e.Kind != kv.OpCAS {
			continue
		}
		swapped := e.succeeded() && e.OK
		switch {
		case swapped && winners[e.value()] != nil:
			return fmt.Sprint("both ", winners[e.value()], " and ", e)
		case swapped:
			winners[e.value()] = e
		case !e.succeeded() && !errors.Is(e.Err, kv.ErrUnavailable):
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
