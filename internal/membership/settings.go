package membership

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/stack"
)

// Agree returns the settings that a process with mine and one with theirs would
// share, or the differences that rule it out. Where names the other side.
func Agree(mine, theirs []stack.Setting, where string) (shared []stack.Setting, differences string) {
	var found []string
	for _, m := range mine {
		i := slices.IndexFunc(theirs, func(t stack.Setting) bool { return t.Name == m.Name })
		switch {
		case i < 0:
			found = append(found, fmt.Sprintf("%s is %q here but not set %s", m.Name, m.Value, where))
		case theirs[i].Default:
		case m.Default:
			m = theirs[i]
		case m.Value != theirs[i].Value && (m.Name != "stack" || len(found) == 0):
			// The list of layers comes last, and matters only if nothing else explains it.
			found = append(found, fmt.Sprintf("%s is %q here but %q %s", m.Name, m.Value, theirs[i].Value, where))
		}
		shared = append(shared, m)
	}
	if len(mine) == 0 {
		found = append(found, "no settings were given")
	}
	return shared, strings.Join(found, "; ")
}
