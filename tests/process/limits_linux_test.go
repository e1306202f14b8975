package process

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

// startUnder starts the server after a shell command, such as ulimit.
func (s *server) startUnder(command string) *server {
	s.proc = launch(s.t, nil, slices.Concat([]string{"sh", "-c", command + ` && exec "$@"`, "sh"}, s.argv)...)
	return s
}

// assertPeakBelow holds the most memory that the server has had to so many MiB.
func (s *server) assertPeakBelow(mib int) {
	s.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	require.NoError(s.t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	require.NoError(s.t, err)
	s.t.Logf("%s has had %d MiB", s.name, kib>>10)
	if !raced {
		assert.Less(s.t, kib>>10, mib)
	}
}

func TestIdleClientsCannotTakeTheDescriptorsOfADurableServer(t *testing.T) {
	t.Parallel()
	web := freeAddr()
	c := newDurableCluster(t)
	a := c.add("--http", web).startUnder("ulimit -n 256")
	c.settle(a)
	writer := a.client()
	writer.exchange(t, "PING\n", "PONG\n")
	for range 400 {
		a.client()
	}
	a.awaitLog(event(logevent.ServerTooManyClients))
	assert.Positive(t, metric(t, web, "clients_refused_total"))
	assert.InDelta(t, 128, metric(t, web, "clients_limit"), 0)

	const writes = 50_000
	for before := metric(t, web, "snapshots_total"); metric(t, web, "snapshots_total") == before; {
		commands := strings.Repeat("ESCREVER 1000 -9000000000000000000\n", writes)
		writer.exchange(t, commands, strings.Repeat("OK\n", writes))
	}
	b := c.add("--join", a.bind).start()
	b.awaitState("serving")
}

func TestUnfinishedLinesStayWithinTheBudgetAndStarveNobody(t *testing.T) {
	t.Parallel()
	c, web := newCluster(t), freeAddr()
	s := c.add("--http", web).start()
	c.settle(s)
	unfinished := "ESCREVER 1 " + strings.Repeat("0", 1<<20-100)
	var stalled []*client
	var senders sync.WaitGroup
	for range 500 {
		conn := s.client()
		stalled = append(stalled, conn)
		senders.Go(func() { assert.NoError(t, conn.send(unfinished)) })
	}
	s.awaitLog(event(logevent.ServerReclaimingMemory))
	assert.Equal(t, "1", s.ask("ADD 2 1"))
	assert.Equal(t, "2", s.ask("ADD 2 "+strings.Repeat("0", 900<<10)+"1"))
	senders.Wait()
	s.assertPeakBelow(300)

	// Each command is then either run, or refused whole, and the connection goes on.
	outcomes := map[string]int{}
	for _, conn := range stalled {
		reply, err := conn.ask("7")
		require.NoError(t, err)
		outcomes[reply[:min(len(reply), len("ERR limit"))]]++
		conn.exchange(t, "PING\n", "PONG\n")
	}
	assert.Positive(t, outcomes["ERR limit"])
	assert.Equal(t, len(stalled), outcomes["OK"]+outcomes["ERR limit"])
	await(t, "the buffers of idle clients to be freed", func() bool {
		return metric(t, web, "client_buffer_bytes") == 0
	})
}

// eachOf runs step on so many connections at once.
func (s *server) eachOf(n int, step func(*client)) {
	var clients sync.WaitGroup
	for range n {
		conn := s.client()
		clients.Go(func() { step(conn) })
	}
	clients.Wait()
}

func TestManyLargeValuesAtOnceStayWithinTheBudget(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false, "--timeout", "1m")
	c.bootstrap(1)
	s, value := c.servers[0], strings.Repeat("x", 60<<20)
	set := []byte(resp("SET", "k", value))
	s.eachOf(30, func(conn *client) {
		_, err := conn.Write(set)
		assert.NoError(t, err)
		reply, _ := conn.reply()
		assert.Equal(t, "+OK\r", reply)
	})
	s.eachOf(30, func(conn *client) {
		assert.NoError(t, conn.send(resp("GET", "k")))
		_, err := io.CopyN(io.Discard, conn.in, int64(len(bulk(""))+len("6291456")+len(value)))
		assert.NoError(t, err)
	})
	s.assertPeakBelow(1024)
	conn := s.client()
	require.NoError(t, conn.send(resp("MGET", "k", "k", "k", "k", "k")))
	reply, _ := conn.reply()
	assert.Regexp(t, "^-ERR limit: the values are more than 268435456 bytes", reply)
}

func TestClientsThatDoNotReadLoseTheirConnectionsToOneThatDoes(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false, "--timeout", "1m", "--redundancy", "1")
	c.startTogether(2)
	c.agree(c.servers, "group")
	s, value := c.servers[0], strings.Repeat("x", 30<<20)
	reader := s.client()
	var keys []string
	for i := range 4 { // some are on the other server
		keys = append(keys, strconv.Itoa(i))
		reader.exchange(t, resp("SET", keys[i], value), "+OK\r\n")
	}
	for i := range 24 {
		require.NoError(t, s.client().send(resp("GET", keys[i%len(keys)])))
	}
	s.awaitLog(event(logevent.ServerReclaimingMemory))
	for _, key := range keys {
		reader.exchange(t, resp("GET", key)+resp("SET", key, "new")+resp("GET", key), bulk(value)+"+OK\r\n"+bulk("new"))
	}
	s.assertPeakBelow(800)
}

func TestAMemoryLimitShrinksTheBudgetAndTheLargestCommand(t *testing.T) {
	t.Parallel()
	c, web := newKVCluster(t, true), freeAddr()
	s := c.add("--http", web).startUnder("export GOMEMLIMIT=128MiB")
	c.settle(s)
	assert.InDelta(t, 16<<20, metric(t, web, "client_buffer_limit_bytes"), 0)
	s.client().exchange(t, resp("SET", "k", strings.Repeat("x", 17<<20))+resp("PING"),
		"-ERR limit: a command has at most 16777216 bytes\r\n+PONG\r\n")
}

func TestAMULTIThatIsLeftOpenGivesItsMemoryToOthers(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	s := c.add().startUnder("export GOMEMLIMIT=64MiB")
	c.settle(s)
	queued, replies := "MULTI\n"+strings.Repeat("ADD 1 1\n", 4000), "OK\n"+strings.Repeat("QUEUED\n", 4000)
	first := s.client()
	first.exchange(t, queued, replies)
	time.Sleep(2 * time.Second) // so that it is the first to have stalled
	for !strings.Contains(s.stderr.String(), event(logevent.ServerReclaimingMemory)) {
		s.client().exchange(t, queued, replies)
	}
	reply, err := first.ask("EXEC")
	require.NoError(t, err)
	assert.Regexp(t, "^EXECABORT .*limit: this client paused", reply)
	assert.Equal(t, "0", s.ask("LER 1"))
}

func TestADirectoryWhoseNameIsNotUTF8IsUsedAsItIs(t *testing.T) {
	t.Parallel()
	parent := t.TempDir()
	given, misnamed := filepath.Join(parent, "caf\xe9"), filepath.Join(parent, "caf\ufffd")
	converse(t, binary, "ADD 1 1 => 1", "--replicas", "1", "--data", given)
	assert.DirExists(t, given)
	assert.NoDirExists(t, misnamed)

	require.NoError(t, os.Rename(given, misnamed)) // where the first release put it
	converse(t, binary, "ADD 1 1 => 2", "--replicas", "1", "--data", given)
}
