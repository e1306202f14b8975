//go:build unix

package outside

import (
	"context"
	"crypto/rand"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// patience is how long a test waits for something that must happen.
const patience = time.Minute

var root, _ = filepath.Abs("../..")

// A command is a program to run to its end.
type command struct {
	dir, input string
	env        []string
}

func (c command) run(t *testing.T, argv ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 8*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var errors strings.Builder
	cmd.Dir = c.dir
	cmd.Env = append(os.Environ(), c.env...)
	cmd.Stdin = strings.NewReader(c.input)
	cmd.Stderr = &errors
	out, err := cmd.Output()
	require.NoError(t, err, "%v\n%s%s", argv, out, &errors)
	require.NotContains(t, errors.String(), "WARNING: Could not", argv)
	return string(out)
}

func freeAddr(t *testing.T) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, ln.Close())
	return ln.Addr().String()
}

func await(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(50 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waited in vain for %s", what)
	}
}

func ready(web string) bool { return answers(web, "/readyz") }

func answers(web, path string) bool {
	client := http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + web + path)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

type cluster struct {
	t             *testing.T
	binary, group string
}

type server struct {
	listen, web string
	kill        func()
}

func newCluster(t *testing.T, program string) *cluster {
	c := &cluster{t, filepath.Join(t.TempDir(), program), rand.Text()}
	command{dir: root}.run(t, "go", "build", "-buildvcs=false", "-o", c.binary, "./cmd/"+program)
	return c
}

func (c *cluster) start(flags ...string) server {
	s := server{listen: freeAddr(c.t), web: freeAddr(c.t)}
	args := append([]string{"--group", c.group, "--listen", s.listen, "--http", s.web}, flags...)
	cmd := exec.Command(c.binary, args...)
	cmd.Env, cmd.Stderr = []string{}, c.t.Output()
	require.NoError(c.t, cmd.Start())
	s.kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	c.t.Cleanup(s.kill)
	await(c.t, "the server", func() bool { return ready(s.web) })
	return s
}

func port(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }
