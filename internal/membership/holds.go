package membership

import (
	"slices"

	"github.com/pilha-go/pilha/layers"
)

// Holding is why a process that would only hold the group back stays outside.
const Holding = "its application is still behind with what it has"

// Holds follows the layers that hold the senders back.
type Holds struct {
	by    []string
	Ticks int // for which they have, with no word of progress
}

// Update takes in a layer's word.
func (h *Holds) Update(e layers.Hold) {
	h.by, h.Ticks = slices.DeleteFunc(h.by, func(by string) bool { return by == e.By }), 0
	if e.On {
		h.by = append(h.by, e.By)
	}
}

// On reports whether any layer holds the senders back.
func (h *Holds) On() bool { return len(h.by) > 0 }
