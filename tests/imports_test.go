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

// rank places a package of this module; it may import only lower ranks.
func rank(pkg string) int {
	switch top, _, nested := strings.Cut(pkg, "/"); {
	case pkg == "stack":
		return 0
	case pkg == "view", pkg == "internal/keymap":
		return 1
	case (top == "layers" || top == "totalorder" || top == "transaction") && !nested:
		return 2
	case pkg == "totalorder/ordertest", pkg == "apps/group":
		return 6 // they declare stacks
	case top == "internal":
		return 3
	case top == "layers" || top == "totalorder":
		return 4
	case top == "apps":
		return 5
	}
	return 8
}

func imports(t *testing.T) map[string][]string {
	t.Helper()
	sources.Depend(t)
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output()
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
			switch from, to := rank(pkg), rank(used); {
			case !ours || from == 8 || from == 3 && to == 3:
			case from == 5:
				assert.Less(t, to, 4, "%s knows its neighbours only through events, but imports %s", pkg, used)
			default:
				assert.Less(t, to, from, "%s imports %s", pkg, used)
			}
		}
	}
}

func TestHelpersImportOnlyContractsAndOtherHelpers(t *testing.T) {
	for pkg, paths := range imports(t) {
		if !strings.HasPrefix(pkg, "internal/") {
			continue
		}
		for _, path := range paths {
			used, ours := strings.CutPrefix(path, module)
			if ours {
				assert.LessOrEqual(t, rank(used), rank("internal/any"), "%s imports %s", pkg, used)
			}
		}
	}
}

func TestProtocolLayersImportNothingThatCouldBreakAReplay(t *testing.T) {
	edges := []string{"layers/transport", "layers/gossip", "layers/disk", "layers/disktable", "layers/sim"}
	for pkg, paths := range imports(t) {
		if rank(pkg) == 4 && !slices.Contains(edges, pkg) {
			for _, banned := range []string{"sync", "sync/atomic", "context", "os", "net", "math/rand", "math/rand/v2", "crypto/rand"} {
				assert.NotContains(t, paths, banned, pkg)
			}
		}
	}
}

func TestOnlyTheServersImportPrometheus(t *testing.T) {
	for pkg, paths := range imports(t) {
		uses := slices.ContainsFunc(paths, func(p string) bool { return strings.Contains(p, "prometheus") })
		assert.Equal(t, pkg == "cmd/internal/monitor", uses, pkg)
	}
}

// See package internal/outcome.
func TestNoApplicationWrapsTheCauseOfACallersContext(t *testing.T) {
	files, err := filepath.Glob("../apps/*/*.go")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		assert.Zero(t, strings.Count(string(text), "context.Cause(ctx)"), "%s should use outcome.Cause", file)
	}
}
