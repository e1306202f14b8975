//go:build unix

package process

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/address"
)

// dialRegisters returns a client whose Timeout outlasts the test's patience, so that no failover
// can be owed to it.
func dialRegisters(t testing.TB, addrs ...string) *register.Client {
	client, err := register.Dial(t.Context(), register.ClientConfig{Addrs: addrs, Timeout: 10 * patience})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return client
}

func clientPorts(servers ...*server) []string {
	var addrs []string
	for _, s := range servers {
		addrs = append(addrs, s.listen)
	}
	return addrs
}

func patientContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func TestTheRegisterClientInEachModeAndRelease(t *testing.T) {
	t.Parallel()
	for _, mode := range strings.Fields("atomic besteffort primary lazy quorum preventive optimistic") {
		for _, release := range []string{"this", "previous"} {
			t.Run(mode+" "+release, func(t *testing.T) {
				t.Parallel()
				c := newCluster(t, "--mode", mode)
				if release == "previous" {
					c.program = oldProgram(t, binary)
				}
				c.startTogether(3)
				c.agree(c.servers, "group")
				useRegisterClient(t, c, mode)
			})
		}
	}
}

func useRegisterClient(t *testing.T, c *cluster, mode string) {
	ctx := patientContext(t)
	victim := c.servers[0]
	if leader := victim.status()["leader"]; leader != "-" {
		victim = c.named(leader)
	}
	addrs := clientPorts(append([]*server{victim}, c.without(victim)...)...)
	client := dialRegisters(t, addrs...)

	results := client.Do(ctx,
		register.Op{Kind: register.OpWrite, Index: 1, Value: math.MinInt64},
		register.Op{Kind: register.OpRead, Index: -1},
		register.Op{Kind: 9},
		register.Op{Kind: register.OpRead, Index: 1},
	)
	assert.Equal(t, register.Result{Value: math.MinInt64}, results[0])
	assert.ErrorIs(t, results[1].Err, register.ErrRange)
	assert.ErrorIs(t, results[2].Err, register.ErrRange)
	assert.Equal(t, register.Result{Value: math.MinInt64}, results[3])
	assert.Empty(t, client.Do(ctx))
	assert.ErrorIs(t, client.Do(ctx, make([]register.Op, register.MaxOps+1)...)[0].Err, register.ErrLimit)

	sum, err := client.Add(ctx, 2, 5)
	if mode == "quorum" {
		assert.ErrorIs(t, err, register.ErrSyntax)
	} else {
		assert.Equal(t, register.Result{Value: 5}, register.Result{Value: sum, Err: err})
		_, err = client.Add(ctx, 1, -1)
		assert.ErrorIs(t, err, register.ErrRange)
	}
	for _, wantSwap := range []bool{true, false} {
		current, swapped, err := client.CAS(ctx, 2, 5, -6)
		if mode == "quorum" || mode == "optimistic" {
			assert.ErrorIs(t, err, register.ErrSyntax)
		} else {
			got := register.Result{Value: current, Swapped: swapped, Err: err}
			assert.Equal(t, register.Result{Value: -6, Swapped: wantSwap}, got)
		}
	}

	backupFirst := dialRegisters(t, addrs[1], addrs[2], addrs[0])
	assert.NoError(t, backupFirst.Write(ctx, 3, 1))

	victim.kill()
	_, err = client.Read(ctx, 3) // a write might be sent before the client has seen the crash
	require.NoError(t, err)
	require.NoError(t, client.Write(ctx, 4, 2))
	value, err := client.Read(ctx, 4)
	require.NoError(t, err)
	assert.EqualValues(t, 2, value)
}

func TestTheRegisterClientNamesAMasterThatItCannotReach(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "--mode", "primary")
	c.founderAndJoiners(2)
	cfg := register.ClientConfig{Addrs: clientPorts(c.named("b")), Timeout: 2 * time.Second}
	client, err := register.Dial(t.Context(), cfg)
	require.NoError(t, err)
	defer func() { assert.NoError(t, client.Close()) }()
	_, err = client.Read(t.Context(), 1)
	assert.NoError(t, err)
	err = client.Write(t.Context(), 1, 1)
	assert.ErrorIs(t, err, register.ErrUnavailable)
	assert.ErrorContains(t, err, "the master, a")
}

// A cutter is a proxy that ends connections on demand.
type cutter struct {
	addr   string
	target *server
	// afterRequest makes it pass the next ADD on, and close the connection in place of the reply.
	afterRequest atomic.Bool
	// inRequest makes it pass the next ADD on without its last digit.
	inRequest atomic.Bool
}

func startCutter(t *testing.T, target *server) *cutter {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &cutter{addr: listener.Addr().String(), target: target}
	go func() {
		for {
			front, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(front)
		}
	}()
	return p
}

func (p *cutter) relay(front net.Conn) {
	defer func() { _ = front.Close() }()
	back, err := p.target.connect()
	if err != nil {
		return
	}
	defer func() { _ = back.Close() }()
	go func() {
		_, _ = io.Copy(front, back)
		_ = front.Close()
	}()
	buf := make([]byte, 64<<10)
	for {
		n, err := front.Read(buf)
		if err != nil {
			return
		}
		request := buf[:n]
		hasAdd := bytes.Contains(request, []byte("ADD"))
		if hasAdd && p.afterRequest.CompareAndSwap(true, false) {
			_ = front.Close()
		}
		if hasAdd && p.inRequest.CompareAndSwap(true, false) {
			_ = front.Close()
			request = request[:n-len("0\r\n")]
		}
		_, _ = back.Write(request)
	}
}

func TestTheRegisterClientDoesNotRepeatAnAddWhoseReplyIsLost(t *testing.T) {
	t.Parallel()
	for _, release := range []string{"this", "previous"} {
		t.Run(release, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			if release == "previous" {
				c.program = oldProgram(t, binary)
			}
			c.founderAndJoiners(1)
			proxy := startCutter(t, c.servers[0])
			client := dialRegisters(t, proxy.addr)
			ctx := patientContext(t)

			proxy.inRequest.Store(true)
			_, err := client.Add(ctx, 0, 70)
			require.ErrorIs(t, err, register.ErrUnknown)
			proxy.afterRequest.Store(true)
			_, err = client.Add(ctx, 0, 100)
			require.ErrorIs(t, err, register.ErrUnknown)
			await(t, "the ADD to take effect", func() bool { return c.servers[0].ask("LER 0") != "0" })

			sum, err := client.Add(ctx, 0, 1000)
			require.NoError(t, err)
			assert.EqualValues(t, 1100, sum)
		})
	}
}

// startClientLoad runs step again and again in several goroutines.
func (c *cluster) startClientLoad(goroutines int, step func(*load)) *load {
	ctx, stop := context.WithCancel(c.t.Context())
	l := &load{c: c, stop: stop}
	c.t.Cleanup(l.finish)
	for range goroutines {
		l.workers.Go(func() {
			for ctx.Err() == nil {
				step(l)
			}
		})
	}
	return l
}

// count takes the outcome of a write. The client must hide every other failure.
func (l *load) count(err error) {
	switch {
	case err == nil:
		l.acked.Add(1)
	case errors.Is(err, register.ErrUnknown):
		l.unknown.Add(1)
	default:
		l.c.t.Error(err)
		l.stop()
	}
}

// recordClientOp makes one random call and records it, on registers that shift as those of recordedOp do.
func (l *load) recordClientOp(ctx context.Context, client *register.Client) {
	op := register.Op{
		Kind:  register.Kind(rand.IntN(4)),
		Index: 1 + int(l.acked.Load()/100+rand.Int64N(4))%1000,
		Value: rand.Int64N(4),
		Old:   rand.Int64N(4),
	}
	l.mu.Lock()
	call := l.history.Begin(op)
	l.mu.Unlock()
	result := client.Do(ctx, op)[0]
	l.mu.Lock()
	defer l.mu.Unlock()
	if result.Err == nil {
		l.history.End(call, result)
	}
	if op.Kind == register.OpRead {
		assert.NoError(l.c.t, result.Err)
	}
	l.count(result.Err)
}

func TestTheRegisterClientIsLinearizableAndCountsOnceUnderFaults(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "--timeout", "10m")
	c.bootstrap(3)
	var proxies []*cutter
	var addrs []string
	for _, s := range c.servers {
		proxy := startCutter(t, s)
		proxies = append(proxies, proxy)
		addrs = append(addrs, proxy.addr)
	}
	ctx := patientContext(t)
	clients := []*register.Client{dialRegisters(t, addrs...), dialRegisters(t, addrs[1], addrs[2], addrs[0])}
	increment := register.Op{Kind: register.OpAdd, Value: 1}
	var sums []*load
	for _, client := range clients {
		sums = append(sums, c.startClientLoad(2, func(l *load) {
			for _, r := range client.Do(ctx, increment, increment, increment) {
				if !errors.Is(r.Err, register.ErrUnavailable) { // a later ADD has kept it from being retried
					l.count(r.Err)
				}
			}
		}))
	}
	history := c.startClientLoad(4, func(l *load) { l.recordClientOp(ctx, clients[rand.IntN(2)]) })
	loads := append([]*load{history}, sums...)
	progress := func() {
		for _, l := range loads {
			l.progress(100)
		}
	}

	for range 3 {
		for _, p := range proxies {
			p.afterRequest.Store(true)
		}
		progress()
	}
	for _, s := range c.servers[:2] {
		s.kill()
		progress()
		s.start()
		c.settle(c.servers...)
	}
	// The crashes have driven the clients off b, so each is on a or on c.
	for _, s := range []*server{c.named("c"), c.named("a")} {
		s.freeze()
		progress()
		s.signal(syscall.SIGCONT)
		c.settle(c.servers...)
	}

	for _, l := range loads {
		l.finish()
	}
	total := sums[0]
	total.acked.Add(sums[1].acked.Load())
	total.unknown.Add(sums[1].unknown.Load())
	assert.Positive(t, total.unknown.Load())
	total.checkCount(c.servers...)
	history.checkHistory(c.servers...)
}

func TestTheRegisterClientLeavesAPausedServer(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"atomic", "primary"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "--mode", mode)
			c.founderAndJoiners(3)
			ctx := patientContext(t)
			client := dialRegisters(t, clientPorts(c.servers...)...)
			require.NoError(t, client.Write(ctx, 1, 7))
			c.named("a").freeze()
			value, err := client.Read(ctx, 1)
			require.NoError(t, err)
			assert.EqualValues(t, 7, value)
			assert.NoError(t, client.Write(ctx, 1, 8))
			assert.NoError(t, dialRegisters(t, clientPorts(c.servers...)...).Write(ctx, 1, 9))
		})
	}
}

// A second group stands in for the majority, since loopback cannot be partitioned.
func TestTheRegisterClientLeavesAMinorityThatStillAnswersReads(t *testing.T) {
	t.Parallel()
	minority := newCluster(t, "--mode", "besteffort")
	minority.founderAndJoiners(3)
	majority := newCluster(t, "--mode", "besteffort")
	other := majority.add()
	client := dialRegisters(t, minority.named("c").listen, other.listen)
	other.start()
	require.Equal(t, "OK", other.ask("WRITE 1 7"))

	minority.named("a").freeze()
	minority.named("b").freeze()
	ctx := patientContext(t)
	await(t, "a read from the majority", func() bool {
		value, err := client.Read(ctx, 1)
		require.NoError(t, err)
		return value == 7
	})
}

func TestTheRegisterClientOnAGuardedPort(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	flags := append(ca.issue(time.Hour, "localhost").flags(),
		"--tls-client-ca", ca.file, "--password-file", tempFile(t, "open-sesame-0123456789"))
	s := newCluster(t).add(flags...).start()
	s.client() // waits for the port
	own := ca.issue(time.Hour)
	certificate, err := tls.LoadX509KeyPair(own.cert, own.key)
	require.NoError(t, err)
	secure := &tls.Config{RootCAs: ca.pool(), ServerName: "localhost", Certificates: []tls.Certificate{certificate}}

	write := func(change func(*register.ClientConfig)) error {
		cfg := register.ClientConfig{
			Addrs:    []string{s.listen},
			Password: "open-sesame-0123456789",
			TLS:      secure.Clone(),
		}
		change(&cfg)
		client, err := register.Dial(t.Context(), cfg)
		if err != nil {
			t.Log(err)
			return err
		}
		return errors.Join(client.Write(t.Context(), 1, 1), client.Close())
	}
	assert.NoError(t, write(func(*register.ClientConfig) {}))
	assert.ErrorIs(t, write(func(cfg *register.ClientConfig) { cfg.Password = "wrong" }), register.ErrAuth)
	assert.ErrorIs(t, write(func(cfg *register.ClientConfig) { cfg.Password = "" }), register.ErrAuth)
	assert.ErrorContains(t, write(func(cfg *register.ClientConfig) { cfg.TLS = nil }), "TLS")
	assert.True(t, address.IsAlert(write(func(cfg *register.ClientConfig) { cfg.TLS.Certificates = nil })))
	err = write(func(cfg *register.ClientConfig) { cfg.TLS.ServerName = "another" })
	assert.ErrorAs(t, err, new(*tls.CertificateVerificationError))
}

func TestTheRegisterClientRefusesOtherPorts(t *testing.T) {
	t.Parallel()
	for _, program := range []string{kvBinary, graphBinary} {
		c := newCluster(t)
		c.program = program
		web := freeAddr()
		s := c.add("--http", web).start()
		s.awaitState("serving")
		for _, addr := range []string{s.listen, s.bind, web} {
			_, err := register.Dial(t.Context(), register.ClientConfig{Addrs: []string{addr}})
			assert.ErrorIs(t, err, register.ErrUnavailable)
			assert.ErrorContains(t, err, addr)
			t.Log(err)
		}
	}
}
