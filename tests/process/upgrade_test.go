//go:build unix

package process

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/tests/internal/model"
	"github.com/pilha-go/pilha/transaction"
)

// A deployment is one way to run one of the servers.
type deployment struct {
	name    string
	program string
	flags   []string
	// memoryOnly is set if it is not run with --data.
	memoryOnly bool
	// crashLosesWrites is set if a server acknowledges writes that only it holds.
	crashLosesWrites bool
	// settle waits until the servers serve together, and one of them may be stopped.
	settle func(c *cluster, servers ...*server)
	// startClients starts a light load. Its check ends the load, and fails if a write is lost.
	startClients func(t *testing.T, c *cluster) (l *load, check func())
}

func deployments() []deployment {
	settleKV := func(c *cluster, servers ...*server) { kvCluster{c}.settle(servers...) }
	settleWithoutViews := func(c *cluster, servers ...*server) { c.agree(servers, "group") }
	return []deployment{
		{name: "regserver", program: binary, settle: (*cluster).settle, startClients: startAtomicClients},
		{name: "graphserver", program: graphBinary, settle: (*cluster).settle, startClients: startGraphClients},
		{name: "kvserver", program: kvBinary, settle: settleKV, startClients: distinctWrites("SET", "GET")},
		{
			name:         "quorum",
			program:      binary,
			flags:        []string{"--mode", "quorum"},
			memoryOnly:   true,
			settle:       settleWithoutViews,
			startClients: startQuorumClients,
		},
		{
			name:             "optimistic",
			program:          binary,
			flags:            []string{"--mode", "optimistic", "--registers", "1000000"},
			memoryOnly:       true,
			crashLosesWrites: true,
			settle:           settleWithoutViews,
			startClients:     distinctWrites("WRITE", "READ"),
		},
	}
}

// eachDeployment runs a test in parallel on each, in memory and on disk.
func eachDeployment(t *testing.T, test func(t *testing.T, d deployment, c *cluster)) {
	for _, d := range deployments() {
		run := func(t *testing.T, durable bool) {
			t.Parallel()
			c := newCluster(t, d.flags...)
			c.program = d.program
			c.durable = durable
			test(t, d, c)
		}
		t.Run(d.name, func(t *testing.T) {
			if d.memoryOnly {
				run(t, false)
				return
			}
			t.Parallel()
			inMemoryAndOnDisk(t, run)
		})
	}
}

func TestUpgradeIsNotNeededByANewGroup(t *testing.T) {
	t.Parallel()
	eachDeployment(t, func(t *testing.T, d deployment, c *cluster) {
		c.startTogether(3)
		d.settle(c, c.servers...)
		for _, s := range c.servers {
			status := s.status()
			assert.Equal(t, "2", status["level"], s.name)
			assert.NotEmpty(t, status["version"], s.name)
		}
	})
}

func TestUpgradeOneMemberAtATimeLosesNothing(t *testing.T) {
	t.Parallel()
	eachDeployment(t, func(t *testing.T, d deployment, c *cluster) {
		u := &upgrade{t: t, deployment: d, c: c, oldProgram: oldProgram(t, d.program)}
		c.program = u.oldProgram
		c.startTogether(3)
		d.settle(c, c.servers...)
		group := c.servers[0].status()["group"]
		clients, check := d.startClients(t, c)
		u.clients = clients
		u.awaitService(c.servers...)

		u.replaceAll()
		u.refuseOldProgram()

		check()
		for _, s := range c.servers {
			assert.Equal(t, group, s.status()["group"], "%s is in another group", s.name)
		}
	})
}

// An upgrade is three servers under load that go from the previous release to this one.
type upgrade struct {
	deployment
	t          *testing.T
	c          *cluster
	oldProgram string
	clients    *load
}

// replaceAll upgrades every server, and takes one back to the previous release on the way.
func (u *upgrade) replaceAll() {
	first := u.leader()
	u.stop(first, syscall.SIGKILL)
	u.start(first, u.program)
	u.requireLevelOne(u.c.servers...)

	second := u.c.without(first)[0]
	last := u.c.without(first)[1]
	u.stop(second, syscall.SIGTERM)
	u.start(second, u.program)
	u.requireLevelOne(u.c.servers...)

	u.t.Log(second.name, "goes back")
	u.stop(second, syscall.SIGTERM)
	u.start(second, u.oldProgram)
	u.requireLevelOne(u.c.servers...)

	u.stop(last, syscall.SIGTERM)
	u.start(last, u.program)
	u.requireLevelOne(u.c.servers...)

	u.t.Log(second.name, "is the last old server; the others wait for it while it is down, and take it back")
	u.stop(second, syscall.SIGKILL)
	u.awaitService(first, last)
	time.Sleep(time.Second) // time for the level to rise, if it wrongly could
	u.requireLevelOne(first, last)
	u.start(second, u.oldProgram)
	u.requireLevelOne(u.c.servers...)

	u.stop(second, syscall.SIGKILL)
	u.start(second, u.program)
	for _, s := range u.c.servers {
		await(u.t, s.name+" to be at level 2", func() bool { return s.status()["level"] == "2" })
	}
	u.awaitService(u.c.servers...)
}

// refuseOldProgram tries to take a server back after the level has risen.
func (u *upgrade) refuseOldProgram() {
	s := u.leader()
	rest := u.c.without(s)
	u.stop(s, syscall.SIGTERM)
	u.awaitService(rest...)

	var emptyDirectory []string
	if u.c.durable {
		u.requireRefusal(s, 1, "format 2")
		emptyDirectory = []string{"--data", u.t.TempDir()}
	}
	u.requireRefusal(s, 3, "feature level 2", emptyDirectory...)

	u.start(s, u.program)
	for _, s := range u.c.servers {
		assert.Equal(u.t, "2", s.status()["level"], s.name)
	}
}

// requireRefusal runs a server's command with the old program and more flags.
func (u *upgrade) requireRefusal(s *server, status int, reason string, flags ...string) {
	u.t.Helper()
	p := launch(u.t, nil, slices.Concat([]string{u.oldProgram}, s.argv[1:], flags)...)
	require.Equal(u.t, status, p.wait())
	require.Contains(u.t, p.stderr.String(), reason)
}

// leader returns the leader, or the first server of a group that has none.
func (u *upgrade) leader() *server {
	name := u.c.servers[0].status()["leader"]
	if name == "" || name == "-" {
		return u.c.servers[0]
	}
	return u.c.named(name)
}

func (u *upgrade) stop(s *server, sig syscall.Signal) {
	u.t.Helper()
	if sig == syscall.SIGKILL && !u.crashLosesWrites {
		s.kill()
		return
	}
	s.signal(syscall.SIGTERM)
	require.Zero(u.t, s.wait(), "the exit status of %s", s.name)
}

func (u *upgrade) start(s *server, program string) {
	u.t.Helper()
	s.argv[0] = program
	s.start()
	u.awaitService(u.c.servers...)
}

func (u *upgrade) awaitService(servers ...*server) {
	u.t.Helper()
	u.settle(u.c, servers...)
	u.clients.progress(30)
}

func (u *upgrade) requireLevelOne(servers ...*server) {
	u.t.Helper()
	for _, s := range servers {
		want := "1"
		if s.argv[0] == u.oldProgram {
			want = "" // it knows no levels
		}
		require.Equal(u.t, want, s.status()["level"], "the level of %s", s.name)
	}
}

// lightly pauses before each step, so that the load leaves the processors to other tests.
func lightly(step func(*load, *client) error) func(*load, *client) error {
	return func(l *load, c *client) error {
		time.Sleep(rand.N(20 * time.Millisecond))
		return step(l, c)
	}
}

func startAtomicClients(_ *testing.T, c *cluster) (*load, func()) {
	history := c.startLoad(c.servers, 1, lightly(recordedOp))
	count := c.startLoad(c.servers, 1, lightly(increments(10)))
	return history, func() {
		count.finish()
		history.checkHistory(c.servers...)
		count.checkCount(c.servers...)
	}
}

// startQuorumClients records only reads and writes, as a quorum has no other operations.
func startQuorumClients(t *testing.T, c *cluster) (*load, func()) {
	const callsPerRegister, registers = 20, 1000
	l := c.startLoad(c.servers, 1, lightly(func(l *load, conn *client) error {
		op := register.Op{Kind: register.OpRead, Index: int(l.acked.Load()/callsPerRegister) % registers}
		if rand.IntN(2) == 0 {
			op.Kind = register.OpWrite
			op.Value = rand.Int64N(1 << 40)
		}
		_, err := l.record(conn, op)
		return err
	}))
	return l, func() {
		l.finish()
		used := min(registers, int(l.acked.Load())/callsPerRegister+1)
		conn := c.servers[0].client()
		for index := range used {
			before := l.acked.Load()
			_, err := l.record(conn, register.Op{Kind: register.OpRead, Index: index})
			require.NoError(t, err)
			require.Greater(t, l.acked.Load(), before, "the last read of register %d has failed", index)
		}
		require.NoError(t, model.Registers.Check(&l.history))
	}
}

// distinctWrites returns clients that write each number once, under that number as its key.
// The check reads every acknowledged one from every server.
func distinctWrites(write, read string) func(*testing.T, *cluster) (*load, func()) {
	return func(t *testing.T, c *cluster) (*load, func()) {
		var next atomic.Int64
		var acknowledged sync.Map
		l := c.startLoad(c.servers, 1, lightly(func(l *load, conn *client) error {
			key := strconv.FormatInt(next.Add(1), 10)
			reply, err := conn.ask(write + " " + key + " " + key)
			if reply == "OK" {
				acknowledged.Store(key, true)
				l.acked.Add(1)
			}
			return err
		}))
		return l, func() {
			l.finish()
			for _, s := range c.servers {
				conn := s.client()
				for key := range acknowledged.Range {
					// An optimistic replica may get the last writes a moment later.
					await(t, fmt.Sprint(s.name, " to have the acknowledged key ", key), func() bool {
						reply, err := conn.ask(fmt.Sprint(read, " ", key))
						require.NoError(t, err)
						return reply == key
					})
				}
			}
		}
	}
}

// startGraphClients makes transfers between accounts, each in a transaction that leaves a receipt.
func startGraphClients(t *testing.T, c *cluster) (*load, func()) {
	const accounts = 20
	for i := range accounts {
		require.Equal(t, "OK", c.servers[0].ask(fmt.Sprintf(`NODE %d Account {"balance": 0}`, i)))
	}
	ctx := patient(t)
	bank := c.graphClient(ctx, graph.ClientConfig{})
	var begun atomic.Int64
	// The graph's client has connections of its own, and moves between the servers.
	l := c.startLoad(c.servers, 1, lightly(func(l *load, _ *client) error {
		receipt := graph.Item{
			ID:   fmt.Sprint("t", begun.Add(1)),
			From: strconv.Itoa(rand.IntN(accounts)),
			Type: "PAID",
			To:   strconv.Itoa(rand.IntN(accounts)),
		}
		err := bank.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error { return transfer(ctx, tx, receipt) })
		switch {
		case err == nil:
			l.acked.Add(1)
		case errors.Is(err, graph.ErrUnknown):
			l.unknown.Add(1)
		case ctx.Err() == nil:
			t.Errorf("transfer %s: %v", receipt.ID, err)
		}
		return err
	}))
	t.Cleanup(l.finish)
	return l, func() {
		l.finish()
		c.converge(c.servers...)
		checkBooks(ctx, t, bank, begun.Load(), l.acked.Load(), l.unknown.Load())
	}
}
