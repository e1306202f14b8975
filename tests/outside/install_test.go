//go:build unix

package outside

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/pilha-go/pilha"

// publish makes a repository of the tracked files as they are now, with one tag. It
// returns the settings under which the go command takes that for the module.
func publish(t *testing.T) (repo string, env []string) {
	repo = t.TempDir()
	copySources := `git ls-files -z --cached --others --exclude-standard | tar --null -cf - -T - | tar -xf - -C "$0"`
	command{dir: root}.run(t, "sh", "-c", copySources, repo)
	command{dir: repo}.run(t, "go", "mod", "download", "all") // here, since it adds to go.sum
	git := command{dir: repo, env: []string{"GIT_CONFIG_GLOBAL=/dev/null"}}
	git.run(t, "sh", "-c", `git init -q && git add -A &&
		git -c user.name=test -c user.email=test@example.invalid commit -qm all && git tag v0.0.1`)

	// A module cache of the test's own, or this version would stay in the user's. The
	// other modules come from there.
	cache := t.TempDir()
	shared := strings.TrimSpace(command{}.run(t, "go", "env", "GOMODCACHE"))
	return repo, []string{
		"GOMODCACHE=" + cache, "GOFLAGS=-modcacherw -trimpath",
		"GOPROXY=file://" + shared + "/cache/download", "GOPRIVATE=" + module, "GOSUMDB=off",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf",
		"GIT_CONFIG_VALUE_0=https://" + module, "GIT_ALLOW_PROTOCOL=file",
	}
}

func runs(t *testing.T, binary string) {
	elsewhere := command{dir: t.TempDir(), input: "ESCREVER 1 7\n@c LER 1\n"}
	assert.Contains(t, elsewhere.run(t, binary, "--version"), "regserver v0.0.1 ")
	assert.Equal(t, "OK\n7\n", elsewhere.run(t, binary, "--replicas", "3", "--data", "data", "--group", "installed"))
}

func TestInstalledElsewhere(t *testing.T) {
	repo, env := publish(t)
	env = append(env, "CGO_ENABLED=0")

	t.Run("by go install", func(t *testing.T) {
		bin := t.TempDir()
		command{dir: bin, env: append(env, "GOBIN="+bin)}.run(t, "go", "install", module+"/cmd/regserver@v0.0.1")
		runs(t, filepath.Join(bin, "regserver"))
	})

	t.Run("from an archive", func(t *testing.T) {
		out := t.TempDir()
		platform := strings.Join(strings.Fields(command{}.run(t, "go", "env", "GOOS", "GOARCH")), "/")
		archive := strings.TrimSpace(command{dir: repo, env: env}.run(t, "deploy/archive", out, platform))
		command{dir: out}.run(t, "tar", "-xzf", archive)
		runs(t, filepath.Join(strings.TrimSuffix(archive, ".tar.gz"), "regserver"))
	})

	t.Run("as a library", func(t *testing.T) {
		user := command{dir: t.TempDir(), env: env}
		source, err := os.ReadFile(filepath.Join(root, "examples", "bank", "main.go"))
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(user.dir, "main.go"), source, 0o600))
		user.run(t, "go", "mod", "init", "example.invalid/bank")
		user.run(t, "go", "get", module+"/apps/group@v0.0.1")
		assert.Contains(t, user.run(t, "go", "run", "."), "map[ana:60 rui:40]")
		assert.NotContains(t, user.run(t, "go", "list", "-deps", "."), "prometheus/client")
	})
}
