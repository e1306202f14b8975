//go:build unix

package process

import (
	"bytes"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/short"
	"github.com/pilha-go/pilha/tests/internal/sources"
)

// patience is how long a test waits for something that must happen. It is no
// measure of speed: only a test that is going to fail ever uses it up.
const patience = time.Minute

var binary, graphBinary, kvBinary string

// raced is set under the race detector, which the servers then have too.
var raced = func() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()

func TestMain(m *testing.M) {
	// The tests mostly wait, so more can run than there are processors.
	if err := flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	flag.Parse()
	short.RunOnly(
		"TestVersion", "TestReplicasInOneProcess", "TestTheKVConsole", "TestTheGraphConsole",
		"TestWhatEveryFormatHasStoredStillOpens",
	)
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "pilha-test")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "regserver")
	graphBinary = filepath.Join(dir, "graphserver")
	kvBinary = filepath.Join(dir, "kvserver")
	args := []string{"build", "-buildvcs=false", "-o", dir}
	if raced {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../../cmd/...")...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building the servers: %v\n%s", err, out)
		return 1
	}
	return m.Run()
}

var nextPort = func() *atomic.Int32 {
	var n atomic.Int32
	n.Store(mathrand.Int32N(20_000))
	return &n
}()

// freeAddr returns a loopback address below the range that systems hand out for
// port 0, so that it is still free when a killed server wants it back.
func freeAddr() string {
	for {
		addr := "127.0.0.1:" + strconv.Itoa(10_000+int(nextPort.Add(1))%20_000)
		if ln, err := net.Listen("tcp", addr); err == nil {
			_ = ln.Close()
			return addr
		}
	}
}

// output collects what a process writes.
type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// A proc is one run of the binary.
type proc struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

func launch(t testing.TB, stdin io.Reader, argv ...string) *proc {
	t.Helper()
	sources.Depend(t)
	p := &proc{t: t, cmd: exec.Command(argv[0], argv[1:]...), exited: make(chan struct{})}
	p.cmd.Stdin = stdin
	p.cmd.Stdout = &p.stdout
	p.cmd.Stderr = &p.stderr
	p.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PILHA_") })
	require.NoError(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // the status is in ProcessState
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		logs := p.stderr.String()
		if strings.Contains(logs, "DATA RACE") || strings.Contains(logs, "panic") {
			t.Error("a server raced or panicked")
		}
		if t.Failed() {
			t.Logf("%s\n%s", strings.Join(argv, " "), logs[max(0, len(logs)-8000):])
		}
	})
	return p
}

func (p *proc) signal(sig syscall.Signal) {
	if err := p.cmd.Process.Signal(sig); !errors.Is(err, os.ErrProcessDone) {
		require.NoError(p.t, err)
	}
}

// freeze returns once the process has stopped, which is a moment after the signal.
func (p *proc) freeze() {
	p.signal(syscall.SIGSTOP)
	var status syscall.WaitStatus
	_, err := syscall.Wait4(p.cmd.Process.Pid, &status, syscall.WUNTRACED, nil)
	require.NoError(p.t, err)
	require.True(p.t, status.Stopped())
}

func (p *proc) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// wait returns the exit status.
func (p *proc) wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		require.FailNow(p.t, "the server does not exit")
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *proc) awaitLog(text string) {
	p.t.Helper()
	await(p.t, "the log to say "+text, func() bool { return strings.Contains(p.stderr.String(), text) })
}

// event returns what a line of the log contains if it is of that event, in whatever words.
func event(name string) string { return " event=" + name }

func await(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waited in vain for %s", what)
	}
}

// script runs a server on the given input until it exits.
func script(t testing.TB, input string, args ...string) (*proc, int) {
	t.Helper()
	p := launch(t, strings.NewReader(input), append([]string{binary}, args...)...)
	return p, p.wait()
}

// converse takes lines of "command => reply". It sends all of the commands at once, and requires those
// replies. For an ERR reply, the line may give only its beginning.
func converse(t *testing.T, program, text string, args ...string) {
	t.Helper()
	var commands, want []string
	for line := range strings.Lines(strings.TrimSpace(text)) {
		command, reply, _ := strings.Cut(strings.TrimSpace(line), " => ")
		commands = append(commands, command)
		want = append(want, reply)
	}
	p := launch(t, strings.NewReader(strings.Join(commands, "\n")), append([]string{program}, args...)...)
	p.wait()
	got := strings.Split(strings.TrimSpace(p.stdout.String()), "\n")
	require.Len(t, got, len(want))
	for i := range want {
		isWantedError := strings.HasPrefix(want[i], "ERR") && strings.HasPrefix(got[i], want[i])
		assert.True(t, got[i] == want[i] || isWantedError, "%.80s\n got %s\nwant %s", commands[i], got[i], want[i])
	}
}

// A cluster is servers that share a group name.
type cluster struct {
	t       testing.TB
	program string
	flags   []string
	durable bool // each server gets a directory
	servers []*server
}

// A server is a command, which can be run again and again.
type server struct {
	*proc
	t            testing.TB
	name         string
	bind, listen string
	dir          string
	argv         []string
	dial         func(addr string) (net.Conn, error)
}

func newCluster(t testing.TB, flags ...string) *cluster {
	return &cluster{t: t, program: binary, flags: append([]string{"--group", rand.Text()}, flags...)}
}

func newDurableCluster(t testing.TB, flags ...string) *cluster {
	c := newCluster(t, flags...)
	c.durable = true
	return c
}

// add prepares a server, named after its place: a, b, c.
func (c *cluster) add(flags ...string) *server {
	s := &server{t: c.t, name: string(rune('a' + len(c.servers))), bind: freeAddr(), listen: freeAddr()}
	own := []string{c.program, "--name", s.name, "--bind", s.bind, "--listen", s.listen}
	s.argv = slices.Concat(own, c.flags, flags)
	if c.durable {
		s.dir = filepath.Join(c.t.TempDir(), "data")
		s.argv = append(s.argv, "--data", s.dir)
	}
	s.dial = func(addr string) (net.Conn, error) { return net.DialTimeout("tcp", addr, patience) }
	c.servers = append(c.servers, s)
	return s
}

func (s *server) start() *server {
	s.proc = launch(s.t, nil, s.argv...)
	return s
}

// founderAndJoiners starts a, and n-1 more that join through it.
func (c *cluster) founderAndJoiners(n int) {
	a := c.add().start()
	for range n - 1 {
		c.add("--join", a.bind).start()
	}
	c.settle(c.servers...)
}

// bootstrap starts n servers at once, with the same --join and --expect, and lets them settle.
func (c *cluster) bootstrap(n int) {
	c.startTogether(n)
	c.settle(c.servers...)
}

func (c *cluster) startTogether(n int) {
	for len(c.servers) < n {
		c.add()
	}
	var seeds []string
	for _, s := range c.servers {
		seeds = append(seeds, s.bind)
	}
	for _, s := range c.servers {
		s.argv = append(s.argv, "--join", strings.Join(seeds, ","), "--expect", strconv.Itoa(n))
		s.start()
	}
}

func (c *cluster) without(gone ...*server) []*server {
	return slices.DeleteFunc(slices.Clone(c.servers), func(s *server) bool { return slices.Contains(gone, s) })
}

func (c *cluster) named(name string) *server { return c.servers[name[0]-'a'] }

// settle waits until the servers serve in one view of just them.
func (c *cluster) settle(servers ...*server) {
	c.t.Helper()
	c.agree(servers, "group", "view")
}

// converge also waits until they have the same contents.
func (c *cluster) converge(servers ...*server) {
	c.t.Helper()
	c.agree(servers, "group", "view", "applied", "digest")
}

func (c *cluster) agree(servers []*server, keys ...string) {
	c.t.Helper()
	var all []map[string]string
	defer func() {
		if c.t.Failed() {
			c.t.Log("the last statuses: ", all)
		}
	}()
	await(c.t, fmt.Sprint("agreement on ", keys), func() bool {
		all = nil
		for _, s := range servers {
			all = append(all, s.status())
		}
		return !slices.ContainsFunc(all, func(s map[string]string) bool {
			hasSettled := s["state"] == "serving" && s["members"] == strconv.Itoa(len(servers)) && s["joiners"] == "0"
			differs := slices.ContainsFunc(keys, func(k string) bool { return s[k] != all[0][k] })
			return !hasSettled || differs
		})
	})
}

// inEachModeAndStorage runs a test in atomic and in best-effort mode, in memory and on disk.
func inEachModeAndStorage(t *testing.T, test func(t *testing.T, c *cluster)) {
	for _, mode := range []string{"atomic", "besteffort"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
				t.Parallel()
				c := newCluster(t, "--mode", mode)
				c.durable = durable
				test(t, c)
			})
		})
	}
}

func inMemoryAndOnDisk(t *testing.T, test func(t *testing.T, durable bool)) {
	t.Run("in memory", func(t *testing.T) { test(t, false) })
	t.Run("on disk", func(t *testing.T) { test(t, true) })
}
