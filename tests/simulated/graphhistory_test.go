package simulated

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/transaction"
)

// A graphRun is one transaction, and what it was told.
type graphRun struct {
	tx       *graph.Tx
	pending  *graph.Call
	number   int
	snapshot int
	steps    []step
}

type step struct {
	op     graphOp
	answer string
	latest int // its replica's position then
}

func (s step) wrote() bool { return s.op.writes() && s.answer == "OK" }

func (t *graphRun) wrote() bool { return slices.ContainsFunc(t.steps, step.wrote) }

// A graphHistory is all transactions of a run, and the order of those that committed writes.
type graphHistory struct {
	level        transaction.Level
	serializable bool // whether it must be
	runs         []*graphRun
	committed    []*graphRun
	states       []plainGraph // the empty graph, and then the graph after each commit
}

// check holds the history against the model. The transaction final reads the last state.
func (h *graphHistory) check(final *graph.Tx, sum graph.Summary) error {
	h.states = []plainGraph{{}}
	for _, t := range h.committed {
		state := maps.Clone(h.states[len(h.states)-1])
		for _, s := range t.steps {
			// This is also what leaves no edge without its ends.
			if s.wrote() && state.do(s.op) != "OK" {
				return fmt.Errorf("transaction %d has committed %v, which the graph did not allow by then",
					t.number, s.op)
			}
		}
		h.states = append(h.states, state)
	}
	last := h.states[len(h.states)-1]
	for id, want := range last {
		if got := (graphOp{"GET", id}).on(final); got != showItem(want) {
			return fmt.Errorf("the graph has %s, and should have %s", got, showItem(want))
		}
	}
	if sum.Nodes+sum.Edges != len(last) {
		return fmt.Errorf("the graph has %+v, and should have %d items", sum, len(last))
	}
	var done []*graphRun
	for _, t := range h.runs {
		applied := slices.Contains(h.committed, t)
		outcome := "none"
		if t.pending != nil {
			outcome = codeOf(t.pending.Wait(expired))
		}
		if outcome != "unknown" && applied != (outcome == "OK" && t.wrote()) {
			return fmt.Errorf("transaction %d was told %s, but applied is %v", t.number, outcome, applied)
		}
		if err := h.checkAnswers(t); err != nil {
			return err
		}
		if applied || outcome == "OK" {
			done = append(done, t)
		}
	}
	if !h.serializable {
		return nil
	}
	return h.precedence(done).findCycle()
}

// checkAnswers requires each to come from the state that the level says, with the
// transaction's own writes on top.
func (h *graphHistory) checkAnswers(t *graphRun) error {
	for i, s := range t.steps {
		if s.answer == "conflict" || s.answer == "unavailable" {
			break
		}
		at := t.snapshot
		if h.level == transaction.Cursor {
			at = s.latest
		}
		if got := h.answer(t, i, at); got != s.answer {
			return fmt.Errorf("transaction %d got %q for %v, and should have got %q", t.number, s.answer, s.op, got)
		}
	}
	return nil
}

// answer returns what a step would have been told in another state.
func (h *graphHistory) answer(t *graphRun, i, at int) string {
	state := maps.Clone(h.states[at])
	for _, s := range t.steps[:i] {
		if s.wrote() {
			state.do(s.op)
		}
	}
	return state.do(t.steps[i].op)
}

// A precedence has, for each transaction, those that must follow it.
type precedence map[*graphRun][]*graphRun

// precedence puts a transaction after those whose changes its answers show, and before those
// whose changes they would have shown. As the answer to a query is one thing that is read,
// that covers phantoms. Those that change one item follow the order of their commits.
func (h *graphHistory) precedence(done []*graphRun) precedence {
	p := precedence{}
	lastWriter := map[string]*graphRun{}
	for at, t := range h.committed {
		for _, state := range h.states[at : at+2] {
			for id := range state {
				if before := lastWriter[id]; h.states[at][id] != h.states[at+1][id] && before != t {
					p[before] = append(p[before], t)
					lastWriter[id] = t
				}
			}
		}
	}
	for _, t := range done {
		for i := range t.steps {
			seen := h.answer(t, i, t.snapshot)
			for at := t.snapshot; at > 0; at-- {
				if writer := h.committed[at-1]; h.answer(t, i, at-1) != seen {
					p[writer] = append(p[writer], t)
					break
				}
			}
			for at := t.snapshot + 1; at < len(h.states) && h.committed[at-1] != t; at++ {
				if h.answer(t, i, at) != seen {
					p[t] = append(p[t], h.committed[at-1])
					break
				}
			}
		}
	}
	return p
}

var errCycle = errors.New("the precedence graph has a cycle")

func (p precedence) findCycle() error {
	cleared := map[*graphRun]bool{}
	var visit func(t *graphRun, path []int) error
	visit = func(t *graphRun, path []int) error {
		if i := slices.Index(path, t.number); i >= 0 {
			return fmt.Errorf("%w, of transactions %v", errCycle, path[i:])
		}
		for i := 0; i < len(p[t]) && !cleared[t]; i++ {
			if err := visit(p[t][i], append(path, t.number)); err != nil {
				return err
			}
		}
		cleared[t] = true
		return nil
	}
	for t := range p {
		if t != nil {
			if err := visit(t, nil); err != nil {
				return err
			}
		}
	}
	return nil
}
