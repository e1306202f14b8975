package level

import (
	"slices"

	"github.com/pilha-go/pilha/view"
)

// Older remembers the processes of an earlier release that were met lately. A group in memory
// keeps no record of who has gone, and its level must not rise while such a process is only
// paused, or is being restarted. Times are ticks.
type Older struct{ processes []process }

type process struct {
	name  string
	until int
}

// Meet remembers a process of an earlier release until the given tick. If the process is not older,
// Meet forgets any process of that name, since it has been upgraded.
func (o *Older) Meet(name string, older bool, until int) {
	o.processes = slices.DeleteFunc(o.processes, func(p process) bool { return p.name == name })
	if !older {
		return
	}
	if len(o.processes) == view.MaxMembers {
		o.processes = slices.Delete(o.processes, 0, 1)
	}
	o.processes = append(o.processes, process{name, until})
}

// Any reports whether any process of an earlier release is still remembered.
func (o *Older) Any(now int) bool {
	return slices.ContainsFunc(o.processes, func(p process) bool { return now < p.until })
}
