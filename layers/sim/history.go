package sim

import (
	"fmt"
	"math"
	"strings"

	"github.com/anishathalye/porcupine"
)

// A History records the calls that clients make, with inputs of type I and
// outputs of type O, for a check of linearizability. The zero value is empty.
//
// It orders events by when it is told of them, so tell it of a call before
// making it, and of the outcome as soon as that is there.
type History[I, O any] struct {
	calls []recordedCall[I, O]
	clock int64
}

type recordedCall[I, O any] struct {
	input      I
	output     *O
	start, end int64
	void       bool
}

// A Model is the object that the clients believe they are using.
type Model[S comparable, I, O any] struct {
	// Key, if set, names the independent object that an input is for. Each
	// starts in the zero state.
	Key func(I) int
	// Step returns the state after a call, and whether the call could have had
	// that output. The output is nil if it is not known.
	Step func(state S, input I, output *O) (next S, possible bool)
}

// Begin records a call and returns its number. Until [History.End] or
// [History.Void], it may take effect at any later time, or never.
func (h *History[I, O]) Begin(input I) int {
	h.clock++
	h.calls = append(h.calls, recordedCall[I, O]{input: input, start: h.clock, end: math.MaxInt64})
	return len(h.calls) - 1
}

// End records a call's output.
func (h *History[I, O]) End(call int, output O) {
	h.clock++
	h.calls[call].output = &output
	h.calls[call].end = h.clock
}

// Backdate lets a call take effect at any time before its end, as a read that may
// be stale does.
func (h *History[I, O]) Backdate(call int) { h.calls[call].start = 0 }

// Void records that a call has had no effect, and never will.
func (h *History[I, O]) Void(call int) { h.calls[call].void = true }

// Check uses Porcupine to look for an order of the calls that the model allows
// and that keeps each call between its beginning and its end. If there is none,
// it returns a [*Violation]. Its time grows fast with the number of calls on one
// key that never end.
func (m Model[S, I, O]) Check(h *History[I, O]) error {
	byKey := map[int][]porcupine.Operation{}
	var keys []int
	for _, c := range h.calls {
		key := 0
		if m.Key != nil {
			key = m.Key(c.input)
		}
		if c.void {
			continue
		}
		if byKey[key] == nil {
			keys = append(keys, key)
		}
		op := porcupine.Operation{Input: c.input, Output: c.output, Call: c.start, Return: c.end}
		byKey[key] = append(byKey[key], op)
	}
	model := porcupine.Model{
		Init: func() any { var zero S; return zero },
		Step: func(state, input, output any) (bool, any) {
			next, possible := m.Step(state.(S), input.(I), output.(*O))
			return possible, next
		},
	}
	for _, key := range keys {
		if !porcupine.CheckOperations(model, byKey[key]) {
			return &Violation{Property: Linearizable, Detail: describe[O](key, byKey[key])}
		}
	}
	return nil
}

// describe lists the calls on a key, with when each began and ended.
func describe[O any](key int, calls []porcupine.Operation) string {
	const most = 200
	var b strings.Builder
	fmt.Fprintf(&b, "no order explains the %d calls on key %d", len(calls), key)
	for _, c := range calls[:min(len(calls), most)] {
		if output := c.Output.(*O); output != nil {
			fmt.Fprintf(&b, "\n  %d to %d: %+v gave %+v", c.Call, c.Return, c.Input, *output)
		} else {
			fmt.Fprintf(&b, "\n  from %d: %+v has no answer", c.Call, c.Input)
		}
	}
	return b.String()
}
