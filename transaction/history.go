package transaction

import (
	"iter"
	"slices"

	"github.com/pilha-go/pilha/internal/keymap"
)

// A History says which keys the transactions after its horizon have changed. The zero
// value is empty, at position zero.
type History struct {
	horizon uint64
	commits [][]Key    // the keys of each transaction after the horizon, oldest first
	last    keymap.Map // the position at which each of those keys last changed
}

// Horizon returns the position after which the history begins.
func (h *History) Horizon() uint64 { return h.horizon }

// Position returns the position of the latest transaction.
func (h *History) Position() uint64 { return h.horizon + uint64(len(h.commits)) }

// Add records the next transaction, and keeps its keys.
func (h *History) Add(changed []Key) {
	h.commits = append(h.commits, changed)
	for _, k := range changed {
		h.last.Set(uint64(k), h.Position())
	}
}

// Holds reports whether a check is met. The check must not be from before the horizon. The cost
// depends on neither the size of the state nor the age of the check.
func (h *History) Holds(c Check) bool { return h.last.Get(uint64(c.Key)) <= c.Since }

// Forget moves the horizon forward. If the new horizon is beyond the position, that moves too.
func (h *History) Forget(horizon uint64) {
	if horizon >= h.Position() {
		*h = History{horizon: horizon}
		return
	}
	for h.horizon < horizon {
		h.forgetOldest()
	}
}

func (h *History) forgetOldest() {
	h.horizon++
	for _, k := range h.commits[0] {
		changedSince := h.last.Get(uint64(k)) != h.horizon
		if !changedSince {
			h.last.Set(uint64(k), 0)
		}
	}
	h.commits[0] = nil
	h.commits = h.commits[1:]
}

// Commits returns the keys of each transaction, oldest first.
func (h *History) Commits() iter.Seq2[int, []Key] { return slices.All(h.commits) }
