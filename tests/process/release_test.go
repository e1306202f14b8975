//go:build unix

package process

import (
	"archive/zip"
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/sources"
)

// previousRelease is the commit of the release that this one must share a group with.
const previousRelease = "6d8f89b0c20eb8180db5661f15019c528bca6c21"

var needHistory = flag.Bool("history", false, "fail, and do not skip, if git cannot supply the previous release")

// oldBuild is the outcome of building the previous release, which is done once in a run.
var oldBuild struct {
	once sync.Once
	err  error
}

// oldProgram returns the path of a server of the previous release, given that of today's.
func oldProgram(t *testing.T, program string) string {
	t.Helper()
	root := sources.Root(t)
	_, err := runIn(root, "git", "cat-file", "-e", previousRelease)
	if err != nil && !*needHistory {
		t.Skipf("needs git, and the previous release in the repository's history: %v", err)
	}
	require.NoError(t, err, "-history needs git, and the previous release in the repository's history")

	dir := filepath.Join(filepath.Dir(program), "previous") // TestMain removes it
	oldBuild.once.Do(func() { oldBuild.err = buildPreviousRelease(root, dir) })
	require.NoError(t, oldBuild.err)
	return filepath.Join(dir, filepath.Base(program))
}

// buildPreviousRelease puts its servers into dir.
func buildPreviousRelease(repository, dir string) error {
	archive, err := runIn(repository, "git", "archive", "--format=zip", previousRelease)
	if err != nil {
		return err
	}
	tree, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return err
	}
	source := filepath.Join(dir, "source")
	if err := os.CopyFS(source, tree); err != nil {
		return err
	}
	// The directory is new in each run, and only -trimpath lets the build cache ignore that.
	_, err = runIn(source, "env", "CGO_ENABLED=0", "GOWORK=off",
		"go", "build", "-trimpath", "-buildvcs=false", "-o", dir, "./cmd/...")
	return err
}

// runIn runs a command in a directory, and returns its standard output.
func runIn(dir string, argv ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w: %s", argv, err, stderr.String())
	}
	return out, nil
}
