// Package overlay runs tests against edited copies of this module's files. Only the compiler
// sees the copies, through the go command's -overlay flag.
package overlay

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/sources"
)

// An Edit replaces Old with New in File, whose path is relative to the module's root.
type Edit struct{ File, Old, New string }

// Files maps the paths of edited files to their new texts.
type Files map[string]string

// Apply makes the edits in memory, in order. It fails the test unless each matches exactly once.
func Apply(t testing.TB, edits ...Edit) Files {
	t.Helper()
	root := sources.Root(t)
	files := Files{}
	for _, e := range edits {
		path := filepath.Join(root, e.File)
		text, edited := files[path]
		if !edited {
			data, err := os.ReadFile(path)
			require.NoError(t, err)
			text = string(data)
		}
		require.Equal(t, 1, strings.Count(text, e.Old), "%s in %s", e.Old, e.File)
		files[path] = strings.Replace(text, e.Old, e.New, 1)
	}
	return files
}

// GoTest runs "go test" with args in the module's root, with the edited files in place of the
// real ones. It returns all the output, and an error if the build or a test has failed.
func (f Files) GoTest(t testing.TB, args ...string) (string, error) {
	t.Helper()
	sources.Depend(t)
	replace := map[string]string{}
	for path, text := range f {
		replace[path] = filepath.Join(t.TempDir(), filepath.Base(path))
		require.NoError(t, os.WriteFile(replace[path], []byte(text), 0o600))
	}
	data, err := json.Marshal(map[string]any{"Replace": replace})
	require.NoError(t, err)
	config := filepath.Join(t.TempDir(), "overlay.json")
	require.NoError(t, os.WriteFile(config, data, 0o600))

	args = append([]string{"test", "-vet=off", "-overlay", config}, args...)
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Dir = sources.Root(t)
	out, err := cmd.CombinedOutput()
	return string(out), err
}
