package tests

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/sources"
)

const module = "github.com/pilha-go/pilha/"

// A rank places a package of this module. A package may import only those of lower ranks, except
// that helpers may use each other, and so may programs and tests.
type rank int

const (
	kernel rank = iota
	vocabulary
	contract
	helper
	layer
	application
	statusPage
	monitoring
	declaresStacks
	programOrTest
)

func rankOf(pkg string) rank {
	switch pkg {
	case "stack":
		return kernel
	case "view", "internal/keymap":
		return vocabulary
	case "layers", "totalorder", "transaction":
		return contract
	case "internal/statuspage":
		return statusPage
	case "apps/monitor":
		return monitoring
	case "totalorder/ordertest", "apps/group":
		return declaresStacks
	}
	top, _, _ := strings.Cut(pkg, "/")
	switch top {
	case "internal":
		return helper
	case "layers", "totalorder":
		return layer
	case "apps":
		return application
	default:
		return programOrTest
	}
}

func imports(t *testing.T) map[string][]string {
	t.Helper()
	sources.Depend(t)
	const format = `{{.ImportPath}} {{join .Imports " "}}`
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", format, module+"...").Output()
	require.NoError(t, err)
	all := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		all[strings.TrimPrefix(fields[0], module)] = fields[1:]
	}
	require.Contains(t, all, "layers/vsync")
	return all
}

func TestImportsRunOneWay(t *testing.T) {
	for pkg, paths := range imports(t) {
		for _, path := range paths {
			used, ours := strings.CutPrefix(path, module)
			if !ours {
				continue
			}
			from, to := rankOf(pkg), rankOf(used)
			switch from {
			case programOrTest:
			case helper:
				assert.LessOrEqual(t, to, helper, "the helper %s imports %s", pkg, used)
			case application:
				assert.Less(t, to, layer, "%s knows its neighbours only through events, but imports %s", pkg, used)
			case statusPage, monitoring:
				isAllowed := to < layer || used == "apps/control" || to == statusPage
				assert.True(t, isAllowed, "%s knows a stack only through its reports, but imports %s", pkg, used)
			default:
				assert.Less(t, to, from, "%s imports %s", pkg, used)
			}
		}
	}
}

func TestProtocolLayersImportNothingThatCouldBreakAReplay(t *testing.T) {
	edges := []string{"layers/transport", "layers/gossip", "layers/disk", "layers/disktable", "layers/sim"}
	banned := []string{"sync", "sync/atomic", "context", "os", "net", "math/rand", "math/rand/v2", "crypto/rand"}
	for pkg, paths := range imports(t) {
		if rankOf(pkg) == layer && !slices.Contains(edges, pkg) {
			for _, path := range banned {
				assert.NotContains(t, paths, path, pkg)
			}
		}
	}
}

func isPrometheus(path string) bool { return strings.HasPrefix(path, "github.com/prometheus/") }

func TestOnlyTheMonitorImportsPrometheus(t *testing.T) {
	for pkg, paths := range imports(t) {
		isMonitor := pkg == "apps/monitor" || pkg == "internal/statuspage"
		assert.Equal(t, isMonitor, slices.ContainsFunc(paths, isPrometheus), pkg)
	}
}

// Unlike the test above, this one also follows the imports of other modules.
func TestGroupLinksNoPrometheus(t *testing.T) {
	sources.Depend(t)
	linksPrometheus := func(pkg string) bool {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+pkg).Output()
		require.NoError(t, err)
		return slices.ContainsFunc(strings.Fields(string(out)), isPrometheus)
	}
	require.True(t, linksPrometheus("apps/monitor"))
	assert.False(t, linksPrometheus("apps/group"))
}

// See package internal/outcome.
func TestNoApplicationWrapsTheCauseOfACallersContext(t *testing.T) {
	files, err := filepath.Glob("../apps/*/*.go")
	require.NoError(t, err)
	files = slices.DeleteFunc(files, func(file string) bool { return strings.HasSuffix(file, "_test.go") })
	require.NotEmpty(t, files)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		assert.Zero(t, strings.Count(string(text), "context.Cause(ctx)"), "%s should use outcome.Cause", file)
	}
}
