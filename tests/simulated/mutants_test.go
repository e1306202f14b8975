package simulated

import (
	"flag"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/overlay"
)

var runMutants = flag.Bool("mutants", false, "break each safety mechanism in turn, and require the sweep to notice")

type edit struct{ file, old, broken string }

// Each mutant is the production code with one mechanism broken, in a copy that
// only the compiler sees. The code's own assertions go too where they would fire
// first, so that it is a checker that catches it.
type mutant struct {
	name   string
	caught sim.Property
	edits  []edit
}

func catch(t *testing.T, mutants []mutant, sweep string) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			// This much runs always, so that the list keeps up with the code.
			var edits []overlay.Edit
			for _, e := range m.edits {
				edits = append(edits, overlay.Edit{File: e.file, Old: e.old, New: e.broken})
			}
			files := overlay.Apply(t, edits...)
			if !*runMutants {
				return
			}
			// The sweep runs until a seed violates the property, and so should fail.
			out, _ := files.GoTest(t, "./tests/simulated",
				"-run", sweep+"$", "-seeds", "3000", "-only", string(m.caught))
			found := regexp.MustCompile(`seed \d+: violated[ at\d.]*: ` + string(m.caught) + `.*`).FindString(out)
			require.NotEmpty(t, found, "not caught:\n%s", out)
			t.Log(found)
		})
	}
}
