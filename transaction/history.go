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
	commits [][]Key
	last    keymap.Map // where each key last changed
}

// Horizon returns the position after which the history begins.
func (h *History) Horizon() uint64 { return h.horizon }

// Position returns that of the latest transaction.
func (h *History) Position() uint64 { return h.horizon + uint64(len(h.commits)) }

// Add records the next transaction, and keeps its keys.
func (h *History) Add(changed []Key) {
	h.commits = append(h.commits, changed)
	for _, k := range changed {
		h.last.Set(uint64(k), h.Position())
	}
}

// Holds reports whether a check, which is not from before the horizon, is met. Its cost
// depends on neither the size of the state nor the age of the check.
func (h *History) Holds(c Check) bool { return h.last.Get(uint64(c.Key)) <= c.Since }

// Forget moves the horizon forward, and the position too if that is behind.
func (h *History) Forget(horizon uint64) {
	if horizon >= h.Position() {
		*h = History{horizon: horizon}
	}
	for ; h.horizon < horizon; h.horizon++ {
		for _, k := range h.commits[0] {
			if h.last.Get(uint64(k)) == h.horizon+1 {
				h.last.Set(uint64(k), 0)
			}
		}
		h.commits[0], h.commits = nil, h.commits[1:]
	}
}

// Commits returns the keys of each transaction, oldest first.
func (h *History) Commits() iter.Seq2[int, []Key] { return slices.All(h.commits) }
