package tests

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/sources"
)

// Otherwise a test that an event does not happen could no longer fail.
func TestEveryLogEventIsLogged(t *testing.T) {
	root := sources.Root(t)
	logged := map[string]bool{}
	attribute := regexp.MustCompile(`"event", logevent\.(\w+)`)
	require.NoError(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		code, err := os.ReadFile(path)
		for _, match := range attribute.FindAllSubmatch(code, -1) {
			logged[string(match[1])] = true
		}
		return err
	}))
	list, err := os.ReadFile(filepath.Join(root, "internal", "logevent", "logevent.go"))
	require.NoError(t, err)
	declared := regexp.MustCompile(`(?m)^\t(\w+) += "`).FindAllStringSubmatch(string(list), -1)
	require.NotEmpty(t, declared)
	for _, name := range declared {
		assert.True(t, logged[name[1]], "nothing logs %s", name[1])
	}
}
