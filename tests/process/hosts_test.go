//go:build unix

package process

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

func TestAServerWhoseLogNobodyReadsGoesOnAndStops(t *testing.T) {
	t.Parallel()
	fifo, web := filepath.Join(t.TempDir(), "log"), freeAddr()
	require.NoError(t, syscall.Mkfifo(fifo, 0o600))
	unread, err := os.OpenFile(fifo, os.O_RDWR, 0)
	require.NoError(t, err)
	defer func() { _ = unread.Close() }()
	c := newCluster(t)
	a := c.add("--verbose", "--http", web)
	a.proc = launch(t, nil, slices.Concat([]string{"sh", "-c", `exec "$@" 2>"$0"`, fifo}, a.argv)...)
	c.settle(a)
	for metric(t, web, "log_lines_dropped_total") == 0 {
		for range 500 { // each is logged
			conn := a.client()
			conn.talk(t, "Host:\n")
			require.NoError(t, conn.Close())
		}
	}
	c.settle(a, c.add("--join", a.bind).start())
	assert.Equal(t, "1", a.ask("ADD 1 1"))
	a.signal(syscall.SIGTERM)
	assert.Equal(t, 0, a.wait())
}

func TestAServerWithTheWrongKeySaysSoAndIsNotForcedUnwarned(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t, "--key-file", tempFile(t, keygen(t)))
	c.bootstrap(3)
	a, s := c.servers[0], c.servers[2]
	s.kill()
	s.argv = append(s.argv, "--key-file", tempFile(t, keygen(t)), "--timeout", "3s")
	s.start().awaitLog("give both the same key")
	assert.Contains(t, s.stderr.String(), "a at "+a.bind+": it has another key")
	a.awaitLog("another key")

	reply := s.ask("ESCREVER 1 1")
	assert.Contains(t, reply, "it has another key")
	assert.NotContains(t, reply, "FORCE")
	assert.NotContains(t, s.ask("FORCE"), "FORCE YES")
	assert.Regexp(t, "^ERR unavailable: FORCE would make two groups.*it has another key", s.ask("FORCE YES"))
	assert.Equal(t, a.status()["group"], c.servers[1].status()["group"])
}

func TestAGroupIsForcedAnywayWhereAStrangerHasTakenALostServersAddress(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.bootstrap(3)
	a, b := c.servers[0], c.servers[1]
	require.Equal(t, "OK", a.ask("ESCREVER 1 7"))
	b.freeze()
	c.servers[2].freeze()
	a.awaitState("minority")
	b.kill()
	launch(t, nil, binary, "--group", "strangers", "--bind", b.bind)
	a.awaitLog(`its group is named \"strangers\"`)
	assert.Contains(t, a.ask("FORCE YES"), "add ANYWAY")
	assert.Equal(t, "OK", a.ask("FORCE YES ANYWAY"))
	assert.Equal(t, "7", a.ask("LER 1"))
}

func TestMistakesInTheEnvironmentAreWarnedOf(t *testing.T) {
	t.Parallel()
	p := launch(t, strings.NewReader(""), "env",
		"PILHA_TLS_CERT=", "PILHA_TLS_KEY=", "PILHA_DATA_DIR=/data", "PILHA_REGISTERS=8",
		"PILHA_PORT=tcp://192.0.2.1:7000", "PILHA_PORT_7000_TCP_ADDR=192.0.2.1", "PILHA_SERVICE_HOST=192.0.2.1",
		"PILHA_CLIENTS_SERVICE_PORT_HTTP=80", "PILHA_CLIENTS_PORT=tcp://192.0.2.1:80", binary, "--replicas", "1")
	require.Equal(t, 0, p.wait())
	logs := p.stderr.String()
	assert.Contains(t, logs, "PILHA_TLS_CERT or --tls-cert is empty, so the client port has no TLS")
	assert.Contains(t, logs, "PILHA_DATA_DIR is ignored, as this server has no such flag; did you mean PILHA_DATA?")
	assert.Equal(t, 3, strings.Count(logs, "PILHA_")-1, logs)
}

func TestEveryLineOfAJSONLogIsJSON(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "--log-format", "json", "--verbose")
	a := c.add().start()
	c.settle(a)
	refused := c.add("--join", a.bind, "--mode", "besteffort").start()
	require.Equal(t, 3, refused.wait())
	var last map[string]any
	for line := range strings.Lines(refused.stderr.String()) {
		require.NoError(t, json.Unmarshal([]byte(line), &last), line)
	}
	assert.Contains(t, last["why"], "refused by the group")
	assert.Contains(t, a.stderr.String(), `"group":"`+a.status()["group"]+`"`)
}

func TestTheStatusToolSucceedsOnlyIfTheServerServes(t *testing.T) {
	t.Parallel()
	password := tempFile(t, "secret")
	c := newCluster(t, "--password-file", password, "--expect", "2")
	a := c.add().start()
	status := func(program string) (*proc, int) {
		p := launch(t, nil, program, "status", a.listen, "--password-file", password)
		return p, p.wait()
	}
	a.awaitLog(event(logevent.ServerListening))
	p, exit := status(binary)
	assert.Equal(t, 1, exit)
	assert.Contains(t, p.stdout.String(), "name=a state=joining")

	c.add("--join", a.bind).start()
	await(t, "it to serve", func() bool { _, exit = status(binary); return exit == 0 })
	for _, program := range []string{graphBinary, kvBinary} {
		p, exit = status(program)
		assert.Equal(t, 0, exit)
		assert.Contains(t, p.stdout.String(), "name=a state=serving")
	}
	a.kill()
	p, exit = status(binary)
	assert.Equal(t, 1, exit)
	assert.Contains(t, p.stderr.String(), "nothing listens there")
}

func TestABackupIsVerifiedWithoutAServer(t *testing.T) {
	t.Parallel()
	c, file := newCluster(t), filepath.Join(t.TempDir(), "backup")
	c.founderAndJoiners(1)
	require.Equal(t, "OK", c.servers[0].ask("ESCREVER 1 7"))
	_, exit := script(t, "", "backup", "--from", c.servers[0].listen, file)
	require.Equal(t, 0, exit)
	p, exit := script(t, "", "backup", "--verify", file)
	assert.Equal(t, 0, exit)
	assert.Contains(t, p.stdout.String(), "The backup is whole")

	whole, err := os.ReadFile(file)
	require.NoError(t, err)
	flipped := slices.Clone(whole)
	flipped[len(whole)-20] ^= 1
	faulty := map[string][]byte{
		"damaged":      flipped,
		"cut short":    whole[:len(whole)-1],
		"not a backup": nil,
	}
	for says, content := range faulty {
		p, exit = script(t, "", "backup", "--verify", tempFile(t, string(content)))
		assert.Equal(t, 1, exit)
		assert.Contains(t, p.stderr.String(), says)
	}
}

func TestOddNamesAreUnambiguousAmongTheAbsent(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false)
	a := c.add()
	for _, name := range []string{"-", "x,y", "x%2Cy"} {
		c.add("--name=" + name)
	}
	c.bootstrap(4)
	for _, s := range c.without(a) {
		s.kill()
	}
	await(t, "three absent", func() bool { return a.status()["members"] == "1" })
	assert.ElementsMatch(t, []string{"%2D", "x%2Cy", "x%252Cy"}, strings.Split(a.status()["absent"], ","))
}
