package membership

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Agree compares this process's settings with another side's. It returns the settings that the two
// would share, and the differences that rule that out, if any. Where names the other side in that
// text, as in "in the group".
func Agree(mine, theirs stack.Settings, where string) (shared stack.Settings, differences string) {
	theirs = level.Unmark(theirs)
	var found []string
	for _, own := range mine {
		i := slices.IndexFunc(theirs, func(t stack.Setting) bool { return t.Name == own.Name })
		if i < 0 {
			found = append(found, fmt.Sprintf("%s is %q here but not set %s", own.Name, own.Value, where))
			shared = append(shared, own)
			continue
		}
		other := theirs[i]
		if own.Default && !other.Default {
			shared = append(shared, other)
			continue
		}
		shared = append(shared, own)
		conflict := !other.Default && own.Value != other.Value
		// The list of layers comes last. A difference in it is worth telling only if no other explains it.
		explained := own.Name == "stack" && len(found) > 0
		if conflict && !explained {
			found = append(found, difference(own, other, where))
		}
	}
	if len(mine) == 0 {
		found = append(found, "no settings were given")
	}
	return shared, strings.Join(found, "; ")
}

// difference says how two values of a setting differ.
func difference(own, other stack.Setting, where string) string {
	if own.Name == "stack" {
		return Announcement{Layers: own.Value}.difference(Announcement{Layers: other.Value}, where)
	}
	return fmt.Sprintf("%s is %q here but %q %s", own.Name, own.Value, other.Value, where)
}

// Admit is [Agree] for a process that would join a group, and supports feature levels up to the
// given one. The shared settings keep the group's level.
func Admit(mine, group stack.Settings, supported int) (shared stack.Settings, objection string) {
	if objection := level.Objection(group, supported); objection != "" {
		return nil, objection
	}
	shared, objection = Agree(mine, group, "in the group")
	return level.Mark(shared, level.Of(group)), objection
}

// A Founder is a process that would help to found a group.
type Founder struct {
	view.Member
	Expect  int
	Profile stack.Settings
}

// Objection says why f cannot found a group together with other, or returns "".
func (f Founder) Objection(other Founder) string {
	where := "on " + other.Name
	if other.Expect != f.Expect {
		return fmt.Sprintf("expect is %d here but %d %s", f.Expect, other.Expect, where)
	}
	if other.Name == f.Name {
		return fmt.Sprintf("the server at %s is named %s too", other.Addr, other.Name)
	}
	_, differences := Agree(f.Profile, other.Profile, where)
	return differences
}
