//go:build unix

package process

import (
	"crypto/sha256"
	"fmt"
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

func (c *cluster) killAll() {
	for _, s := range c.servers {
		s.signal(syscall.SIGKILL)
	}
	for _, s := range c.servers {
		s.kill()
	}
}

func (c *cluster) killAllAndRestart() {
	c.killAll()
	for _, s := range c.servers {
		s.start()
	}
	c.settle(c.servers...)
}

func (s *server) snapshots() []string {
	paths, err := filepath.Glob(filepath.Join(s.dir, "snapshot-*"))
	require.NoError(s.t, err)
	return paths
}

// fingerprint stands for the names and contents of the files in dir.
func fingerprint(t testing.TB, dir string) (text string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		require.NoError(t, err)
		text += fmt.Sprintf("%s %x\n", e.Name(), sha256.Sum256(data))
	}
	return text
}

// refused runs the server's command with more flags, and requires that it exits
// for the reason given without having changed its directory.
func (s *server) refused(status int, reason string, flags ...string) {
	s.t.Helper()
	before := fingerprint(s.t, s.dir)
	p := launch(s.t, nil, append(slices.Clone(s.argv), flags...)...)
	assert.Equal(s.t, status, p.wait())
	assert.Contains(s.t, p.stderr.String(), reason)
	assert.Equal(s.t, before, fingerprint(s.t, s.dir))
}

func TestAllAreKilledUnderLoadAndTheSameCommandsBringEveryWriteBack(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"atomic", "besteffort"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := newDurableCluster(t, "--mode", mode)
			c.founderAndJoiners(3)
			group := c.servers[0].status()["group"]
			l := c.startLoad(c.servers, 1, increments(4000))
			for range 4 {
				l.progress(400_000) // about every other time, past a snapshot
				c.killAllAndRestart()
			}
			l.checkCount(c.servers...)
			assert.Equal(t, group, c.servers[0].status()["group"])
		})
	}
}

func TestDurableServersComeBackAtNewAddresses(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	c.bootstrap(3)
	require.Equal(t, "OK", c.servers[0].ask("ESCREVER 1 7"))
	c.killAll()
	binds := []string{freeAddr(), freeAddr(), freeAddr()}
	for i, s := range c.servers {
		s.argv = append(s.argv[:slices.Index(s.argv, "--join")], "--bind", binds[i], "--join", binds[0])
		s.start()
	}
	c.settle(c.servers...)
	assert.Equal(t, "7", c.servers[2].ask("LER 1"))
}

func TestTheFounderReturnsWithAnEmptyDirectoryAndAnotherIsForgotten(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	c.founderAndJoiners(3)
	a := c.servers[0]
	b := c.servers[1]
	last := c.servers[2]
	require.Equal(t, "OK", a.ask("ESCREVER 1 7"))
	a.kill()
	require.NoError(t, os.RemoveAll(a.dir))
	a.start()
	c.settle(c.servers...)
	assert.Equal(t, "7", a.ask("LER 1"))
	assert.Equal(t, "3", b.status()["voters"])

	last.signal(syscall.SIGTERM)
	require.Equal(t, 0, last.wait())
	c.settle(a, b)
	last.refused(3, "is that of server c, and b is another", "--name", "b")
	await(t, "c to be absent", func() bool { return b.status()["absent"] == "c" })
	assert.Contains(t, b.ask("FORGET nobody"), "ERR range: the group has no server named")
	assert.Equal(t, "OK", b.ask("FORGET c"))
	assert.Equal(t, "2", b.status()["voters"])
	assert.Equal(t, 3, last.start().wait())
	assert.Contains(t, last.stderr.String(), "has been forgotten")
	c.killAll()
	last.refused(3, "has been forgotten") // with nobody left to tell it
}

func TestForceRecoversARestartedServerWhoseMajorityIsLost(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	c.bootstrap(3)
	a, b := c.servers[0], c.servers[1]
	require.Equal(t, "OK", a.ask("ESCREVER 1 7"))
	c.killAll()
	a.start().awaitLog("no majority of the voters: cannot reach")
	require.Equal(t, "OK", a.ask("FORCE YES"))
	assert.Equal(t, "8", a.ask("ADD 1 1"))
	require.NoError(t, os.RemoveAll(b.dir))
	b.start()
	c.converge(a, b)
	assert.Equal(t, "8", b.ask("LER 1"))
}

func TestADirectoryInUseOrOfAnotherGroupOrModeIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	a, other := c.add().start(), c.add().start()
	require.Equal(t, "OK", a.ask("ESCREVER 1 7"))
	require.Equal(t, "OK", other.ask("ESCREVER 1 8"))
	a.refused(1, "another process is using this directory", "--bind", freeAddr(), "--listen", freeAddr())
	a.kill()
	a.refused(3, `mode is "besteffort" here but "atomic" in the directory `+a.dir, "--mode", "besteffort")
	a.refused(3, `registers is "16" here but "1024" in the directory `+a.dir, "--registers", "16")
	a.refused(3, `group is "elsewhere" here`, "--group", "elsewhere")
	a.refused(3, a.dir+" belongs to group", "--join", other.bind)
	a.refused(2, "--data: it is empty", "--data", "")
	a.refused(1, "is one server's directory", "--name=", "--bind=", "--replicas", "3")
	assert.Equal(t, "7", a.start().ask("LER 1"))
}

// The founder has no seeds, so alone and without its state it founds again.
func TestAFounderThatRestartsFirstWithoutItsStateCostsTheOthersNothing(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, keepsItsFlag bool) {
		t.Parallel()
		c := newDurableCluster(t)
		c.founderAndJoiners(3)
		a := c.servers[0]
		b := c.servers[1]
		last := c.servers[2]
		require.Equal(t, "OK", a.ask("ESCREVER 1 11"))
		c.killAll()
		require.NoError(t, os.RemoveAll(a.dir))
		command := a.argv
		if !keepsItsFlag {
			a.argv = command[:slices.Index(command, "--data")]
		}
		a.start().awaitState("serving")
		b.start().awaitLog("no majority of the voters")
		a.awaitLog(event(logevent.GroupRivalMet))
		b.awaitLog(event(logevent.GroupRivalMet))
		assert.Equal(t, "11", last.start().ask("LER 1"))
		a.kill()
		require.NoError(t, os.RemoveAll(a.dir))
		a.argv = command
		assert.Equal(t, "11", a.start().ask("LER 1"))
	})
}

func TestAServerWithoutDataIsRefusedByADurableGroupAndTheReverse(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		c := newCluster(t)
		c.durable = durable
		c.founderAndJoiners(2)
		before := c.servers[0].ask("VIEW")
		c.durable = !durable
		joiner := c.add("--join", c.servers[0].bind).start()
		assert.Equal(t, 3, joiner.wait())
		assert.Contains(t, joiner.stderr.String(), "give all members a data directory (--data), or none")
		assert.Equal(t, before, c.servers[0].ask("VIEW"))
	})
}

func TestADamagedDirectoryIsRefusedAndTheRemedyWorks(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	c.bootstrap(3)
	b := c.servers[1]
	require.Equal(t, "OK", b.ask("ESCREVER 1 7"))
	b.kill()
	snapshots := b.snapshots()
	require.Len(t, snapshots, 1)
	data, err := os.ReadFile(snapshots[0])
	require.NoError(t, err)
	data[len(data)/2] ^= 1
	require.NoError(t, os.WriteFile(snapshots[0], data, 0o600))
	b.refused(1, "move the directory away and start the server again")
	require.NoError(t, os.Rename(b.dir, b.dir+".damaged"))
	assert.Equal(t, "7", b.start().ask("LER 1"))
}

// The limit on the size of a file stands in for the end of the disk.
func TestAFullDiskGivesErrorsAndLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	c := newDurableCluster(t)
	a := c.add()
	a.proc = launch(t, nil, append([]string{"sh", "-c", `ulimit -f 1024 && exec "$@"`, "sh"}, a.argv...)...)
	c.settle(a)
	l := c.startLoad(c.servers, 2, increments(1000))
	require.Equal(t, 1, a.wait())
	assert.Contains(t, a.stderr.String(), a.dir+" is full")
	assert.Positive(t, l.acked.Load())
	l.finish()
	a.start()
	l.checkCount(a)
}

func TestReplicasInOneProcessKeepTheirStateOnDisk(t *testing.T) {
	t.Parallel()
	flags := []string{"--replicas", "3", "--group", t.Name(), "--data", t.TempDir()}
	p, status := script(t, "ESCREVER 3 42\nKILL a\nADD 3 1\nSTART a\n@a LER 3\n", flags...)
	assert.Equal(t, "OK\nOK\n43\nOK\n43\n", p.stdout.String())
	require.Equal(t, 0, status)
	p, status = script(t, "@c LER 3\n@a FORGET c\n@b LER 3\nSTACK\n", flags...)
	const layers = "transport gossip reliable disk raft statetransfer propagation/atomic control register"
	assert.Equal(t, "43\nOK\n43\n"+layers+"\n", p.stdout.String())
	assert.Equal(t, 0, status)
	p, _ = script(t, "FORGET a\n", "--replicas", "1")
	assert.True(t, strings.HasPrefix(p.stdout.String(), "ERR syntax: FORGET is for servers with --data"))
}
