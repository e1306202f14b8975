//go:build unix

package process

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
)

type client struct {
	net.Conn
	in *bufio.Reader
}

func (s *server) connect() (*client, error) {
	conn, err := s.dial(s.listen)
	if err != nil {
		return nil, err
	}
	return &client{conn, bufio.NewReaderSize(conn, 64<<10)}, nil
}

// client connects to a server that is starting or running.
func (s *server) client() (c *client) {
	s.t.Helper()
	await(s.t, s.name+" to listen", func() bool {
		var err error
		c, err = s.connect()
		return err == nil
	})
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (c *client) send(text string) error {
	_ = c.SetDeadline(time.Now().Add(patience))
	_, err := io.WriteString(c, text)
	return err
}

func (c *client) reply() (string, error) {
	line, err := c.in.ReadString('\n')
	return strings.TrimSuffix(line, "\n"), err
}

func (c *client) ask(line string) (string, error) {
	if err := c.send(line + "\n"); err != nil {
		return "", err
	}
	return c.reply()
}

// ask gives one command on a connection of its own.
func (s *server) ask(line string) string {
	s.t.Helper()
	c := s.client()
	defer func() { _ = c.Close() }()
	reply, err := c.ask(line)
	require.NoError(s.t, err)
	return reply
}

// status returns the pairs of STATUS, or none if the server does not answer. It leaves out the number of
// clients, which counts the test's own connections as they come and go.
func (s *server) status() map[string]string {
	pairs := map[string]string{}
	c, err := s.connect()
	if err != nil {
		return pairs
	}
	defer func() { _ = c.Close() }()
	reply, _ := c.ask("STATUS")
	for pair := range strings.FieldsSeq(reply) {
		key, value, _ := strings.Cut(pair, "=")
		pairs[key] = value
	}
	delete(pairs, "clients")
	return pairs
}

func (s *server) awaitState(state string) {
	s.t.Helper()
	await(s.t, s.name+" to be "+state, func() bool { return s.status()["state"] == state })
}

// A load is clients that keep going, whatever happens to their servers.
type load struct {
	c       *cluster
	stop    context.CancelFunc
	workers sync.WaitGroup
	acked   atomic.Int64
	unknown atomic.Int64

	mu      sync.Mutex
	history sim.History[register.Op, register.Result]
}

// startLoad runs step again and again on connections to the servers. Step
// returns an error when its connection has failed.
func (c *cluster) startLoad(servers []*server, each int, step func(*load, *client) error) *load {
	ctx, stop := context.WithTimeout(context.Background(), 30*time.Minute)
	l := &load{c: c, stop: stop}
	c.t.Cleanup(stop)
	for i := range each * len(servers) {
		l.workers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
				if conn, err := servers[i%len(servers)].connect(); err == nil {
					for ctx.Err() == nil && step(l, conn) == nil { //nolint:revive // The condition is the work.
					}
					_ = conn.Close()
				}
			}
		})
	}
	return l
}

// progress waits until n more operations have been acknowledged.
func (l *load) progress(n int64) {
	l.c.t.Helper()
	goal := l.acked.Load() + n
	await(l.c.t, "more acknowledged operations", func() bool { return l.acked.Load() >= goal })
}

func (l *load) finish() {
	l.stop()
	l.workers.Wait()
}

// increments returns a step that adds 1 to register 0, n times in a pipeline.
func increments(n int) func(*load, *client) error {
	lines := strings.Repeat("ADD 0 1\n", n)
	return func(l *load, c *client) error {
		err := c.send(lines)
		var acked, unknown int64
		for range n {
			var reply []byte
			if err == nil {
				reply, err = c.in.ReadSlice('\n')
			}
			switch {
			case err == nil && reply[0] != 'E':
				acked++
			case err != nil || !strings.HasPrefix(string(reply), "ERR unavailable"):
				unknown++
			}
		}
		l.acked.Add(acked)
		l.unknown.Add(unknown)
		if acked == 0 {
			time.Sleep(20 * time.Millisecond)
		}
		return err
	}
}

// checkCount holds the sum of the increments to what the clients were told.
func (l *load) checkCount(servers ...*server) {
	t := l.c.t
	t.Helper()
	l.finish()
	l.c.converge(servers...)
	for _, s := range servers {
		sum, err := strconv.ParseInt(s.ask("LER 0"), 10, 64)
		require.NoError(t, err)
		require.GreaterOrEqual(t, sum, l.acked.Load(), "acknowledged writes are lost")
		require.LessOrEqual(t, sum, l.acked.Load()+l.unknown.Load(),
			"writes were applied twice, or after being refused")
	}
}

// recordedOp is a step that makes one random call and records it. The registers
// in use shift slowly, so that few calls of unknown outcome fall on each.
func recordedOp(l *load, c *client) error {
	n := l.acked.Load()
	op := register.Op{
		Kind:  register.Kind(rand.IntN(4)),
		Index: 1 + int(n/100+rand.Int64N(4))%1000,
		Value: rand.Int64N(1 << 40),
	}
	if rand.IntN(3) == 0 {
		op.Kind = register.OpRead
	}
	if op.Kind == register.OpCAS {
		r, err := l.record(c, register.Op{Index: op.Index})
		if err != nil {
			return err
		}
		op.Old = r.Value
	}
	_, err := l.record(c, op)
	return err
}

func (l *load) record(c *client, op register.Op) (register.Result, error) {
	line := [...]string{
		register.OpRead:  fmt.Sprint("LER ", op.Index),
		register.OpWrite: fmt.Sprint("ESCREVER ", op.Index, op.Value),
		register.OpAdd:   fmt.Sprint("ADD ", op.Index, op.Value),
		register.OpCAS:   fmt.Sprint("CAS ", op.Index, op.Old, op.Value),
	}[op.Kind]
	l.mu.Lock()
	call := l.history.Begin(op)
	l.mu.Unlock()

	reply, err := c.ask(line)
	result := register.Result{Value: op.Value, Swapped: op.Kind == register.OpCAS}
	failed := err != nil || strings.HasPrefix(reply, "ERR")
	if failed {
		time.Sleep(20 * time.Millisecond)
	} else if reply != "OK" {
		value, err := strconv.ParseInt(strings.TrimPrefix(reply, "FAIL "), 10, 64)
		if err != nil {
			l.c.t.Errorf("%s was answered %q", line, reply)
		}
		result = register.Result{Value: value}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case !failed:
		l.history.End(call, result)
		l.acked.Add(1)
	case op.Kind == register.OpRead || strings.HasPrefix(reply, "ERR unavailable"):
		l.history.Void(call)
	default:
		l.unknown.Add(1)
	}
	return result, err
}

// checkHistory reads every register once more, and asks Porcupine.
func (l *load) checkHistory(servers ...*server) {
	t := l.c.t
	t.Helper()
	l.finish()
	l.c.converge(servers...)
	c := servers[0].client()
	for index := 1; index <= min(1000, int(l.acked.Load())/100+4); index++ {
		_, err := l.record(c, register.Op{Index: index})
		require.NoError(t, err)
	}
	t.Logf("%d calls answered, and %d of unknown outcome", l.acked.Load(), l.unknown.Load())
	require.NoError(t, model.Registers.Check(&l.history))
}
