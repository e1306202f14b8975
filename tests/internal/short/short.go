// Package short picks the tests that -short runs, in packages where nearly every test waits for real time.
package short

import (
	"flag"
	"strings"
	"testing"
)

// RunOnly limits a run with -short to the named tests, unless -run has chosen others. TestMain calls it
// after flag.Parse.
func RunOnly(tests ...string) {
	run := flag.Lookup("test.run").Value
	if !testing.Short() || run.String() != "" {
		return
	}
	if err := run.Set("^(" + strings.Join(tests, "|") + ")$"); err != nil {
		panic(err)
	}
}
