package membership

import (
	"slices"

	"github.com/pilha-go/pilha/layers"
)

// Holding is why a process that would only hold the group back stays outside.
const Holding = "its application is still behind with what it has"

// A Credit travels down from a layer that holds the senders back but is making progress. It lets
// them send Bytes more, so that they slow down smoothly and do not wait for a whole window.
type Credit struct {
	By    string // as in the [layers.Hold]
	Bytes int
}

// Holds follows the layers that hold the senders back.
type Holds struct {
	by     []string // the names of those layers
	credit int      // bytes that the senders may send all the same
	Ticks  int      // how long the senders have been held back with no sign of progress
}

// Update records that a layer has set or lifted its hold.
func (h *Holds) Update(e layers.Hold) {
	h.by = slices.DeleteFunc(h.by, func(by string) bool { return by == e.By })
	h.Ticks = 0
	h.credit = 0
	if e.On {
		h.by = append(h.by, e.By)
	}
}

// Allow takes in a credit, unless another layer holds the senders back too.
func (h *Holds) Allow(c Credit) {
	if len(h.by) == 1 && h.by[0] == c.By {
		h.Ticks = 0
		h.credit += c.Bytes
	}
}

// Spend reports whether there is any credit, and if so takes the bytes off it.
func (h *Holds) Spend(bytes int) bool {
	if h.credit <= 0 {
		return false
	}
	h.credit -= bytes
	return true
}

// On reports whether any layer holds the senders back.
func (h *Holds) On() bool { return len(h.by) > 0 }
