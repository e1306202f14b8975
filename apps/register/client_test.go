package register

import (
	"bufio"
	"context"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

const (
	servingStatus = "+name=a state=serving mode=atomic leader=a registers=8"
	// noReply and hangUp are what a fake server may do instead of replying.
	noReply = "(no reply)"
	hangUp  = "(hang up)"
)

// A fakeServer is a client port whose replies a test decides.
type fakeServer struct {
	addr     string
	commands chan string // all that it has received but STATUS
}

// serveFake answers STATUS with status, and any other command with what answer returns.
func serveFake(t *testing.T, status string, answer func(command string) string) *fakeServer {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s := &fakeServer{addr: listener.Addr().String(), commands: make(chan string, 2*maxPending)}
	var workers sync.WaitGroup
	workers.Go(func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			workers.Go(func() { s.converse(socket, status, answer) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		workers.Wait() // for ever, if the client has left a connection open
	})
	return s
}

func (s *fakeServer) converse(socket net.Conn, status string, answer func(string) string) {
	defer func() { _ = socket.Close() }()
	lines := bufio.NewScanner(socket)
	isStuck := false // replies keep their order, so none can follow one that is missing
	for lines.Scan() {
		count, _ := strconv.Atoi(strings.TrimPrefix(lines.Text(), "*"))
		words := make([]string, count)
		for i := range words {
			lines.Scan() // the word's length
			lines.Scan()
			words[i] = lines.Text()
		}
		command := strings.Join(words, " ")
		text := status
		if command != "STATUS" {
			s.commands <- command
			text = answer(command)
		}
		if text == hangUp {
			return
		}
		isStuck = isStuck || text == noReply
		if !isStuck {
			_, _ = io.WriteString(socket, text+"\r\n")
		}
	}
}

func (s *fakeServer) received() []string {
	var commands []string
	for len(s.commands) > 0 {
		commands = append(commands, <-s.commands)
	}
	return commands
}

func always(text string) func(string) string { return func(string) string { return text } }

func succeed(command string) string {
	if strings.HasPrefix(command, "READ") || strings.HasPrefix(command, "ADD") {
		return ":7"
	}
	return "+OK"
}

// checkLeaks must be called before anything else registers a cleanup.
func checkLeaks(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
}

func dialFakes(t *testing.T, servers ...*fakeServer) *Client {
	cfg := ClientConfig{Timeout: time.Minute}
	for _, s := range servers {
		cfg.Addrs = append(cfg.Addrs, s.addr)
	}
	// Dial would prefer the second server if a loaded machine delayed the first.
	first, err := survey(t.Context(), cfg, 0, time.Minute)
	require.NoError(t, err)
	client := &Client{timeout: cfg.Timeout, selector: startSelector(cfg, first)}
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return client
}

func TestTheClientSendsAgainOnlyWhatCannotHaveTakenEffect(t *testing.T) {
	const refused = "-ERR unavailable: no quorum"
	for _, first := range []string{refused, "-ERR unknown: too late", "-ERR something new", "+nonsense", hangUp} {
		for kind := range OpCAS + 1 {
			t.Run(string(verbs[kind])+" "+first, func(t *testing.T) {
				checkLeaks(t)
				a := serveFake(t, servingStatus, always(first))
				b := serveFake(t, servingStatus, succeed)
				err := dialFakes(t, a, b).Do(t.Context(), Op{Kind: kind})[0].Err
				if kind == OpRead || first == refused {
					assert.NoError(t, err)
					assert.Len(t, b.received(), 1)
					return
				}
				assert.ErrorIs(t, err, ErrUnknown)
				assert.NotErrorIs(t, err, ErrUnavailable)
				assert.Len(t, a.received(), 1)
				assert.Empty(t, b.received())
			})
		}
	}
}

func TestRetriesKeepTheOrderOfACall(t *testing.T) {
	checkLeaks(t)
	a := serveFake(t, servingStatus, func(command string) string {
		if strings.HasPrefix(command, "ADD") {
			return "-ERR unavailable: not now"
		}
		return succeed(command)
	})
	b := serveFake(t, servingStatus, succeed)
	results := dialFakes(t, a, b).Do(t.Context(),
		Op{Kind: OpAdd, Value: 1}, Op{Kind: OpWrite, Value: 2}, Op{Kind: OpAdd, Value: 3}, Op{Kind: OpRead})
	assert.ErrorIs(t, results[0].Err, ErrUnavailable, "it would overtake the write")
	assert.Equal(t, []Result{{Value: 2}, {Value: 7}, {Value: 7}}, results[1:])
	assert.Equal(t, []string{"ADD 0 3", "READ 0"}, b.received())
}

func TestACallThatWaitsForRoomIsNotInDoubt(t *testing.T) {
	checkLeaks(t)
	release := make(chan struct{})
	a := serveFake(t, servingStatus, func(command string) string {
		if command == "READ 1" {
			<-release
			return hangUp
		}
		return noReply
	})
	b := serveFake(t, servingStatus, succeed)
	client := dialFakes(t, a, b)
	var calls sync.WaitGroup
	for batch := 1; batch <= maxPending/MaxOps; batch++ {
		ops := make([]Op, MaxOps)
		if batch == maxPending/MaxOps {
			ops[MaxOps-1].Index = 1
		}
		calls.Go(func() { assert.NoError(t, client.Do(t.Context(), ops...)[0].Err) })
		for range ops {
			<-a.commands
		}
	}

	calls.Go(func() { assert.NoError(t, client.Write(t.Context(), 2, 2)) })
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	assert.ErrorIs(t, client.Write(ctx, 3, 3), ErrUnavailable)
	close(release)
	calls.Wait()
	commands := strings.Join(b.received(), "\n")
	assert.Equal(t, 1, strings.Count(commands, "WRITE 2 2"))
	assert.Zero(t, strings.Count(commands, "WRITE 3 3"))
}

func TestARequestThatWasGivenUpInTheQueueIsNeverSent(t *testing.T) {
	c := newConn(t.Context(), &candidate{}, "a", time.Minute) // it has no writer
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-c.wakeWriter
		cancel()
	}()
	results := make([]Result, 1)
	c.do(ctx, []Op{{Kind: OpAdd}}, results)
	assert.ErrorIs(t, results[0].Err, ErrUnavailable)
	assert.Empty(t, c.gather(nil))
	assert.True(t, c.room.TryAcquire(maxPending), "its room is free again")
}

func TestCancellingOrClosingEndsTheCallsUnderWay(t *testing.T) {
	for _, reason := range []error{context.Canceled, errClientClosed} {
		t.Run(reason.Error(), func(t *testing.T) {
			checkLeaks(t)
			server := serveFake(t, servingStatus, always(noReply))
			client := dialFakes(t, server)
			ctx, cancel := context.WithCancelCause(t.Context())
			defer cancel(nil)
			answer := make(chan []Result)
			go func() { answer <- client.Do(ctx, Op{Kind: OpAdd}, Op{Kind: OpRead}) }()
			<-server.commands
			if reason == errClientClosed { //nolint:errorlint // It is the case's own value.
				require.NoError(t, client.Close())
			} else {
				cancel(ErrUnavailable) // as an errgroup would, after another call has failed
			}

			results := <-answer
			assert.ErrorIs(t, results[0].Err, ErrUnknown)
			assert.NotErrorIs(t, results[0].Err, ErrUnavailable)
			assert.ErrorIs(t, results[0].Err, reason)
			for _, err := range []error{results[1].Err, client.Write(ctx, 1, 1)} {
				assert.ErrorIs(t, err, ErrUnavailable)
				assert.ErrorIs(t, err, reason)
			}
		})
	}
}

func TestTheClientWaitsForASlowServerThatStillServes(t *testing.T) {
	checkLeaks(t)
	release := make(chan struct{})
	a := serveFake(t, servingStatus, func(string) string {
		<-release
		return "+OK"
	})
	client := dialFakes(t, a, serveFake(t, servingStatus, succeed))
	before := client.selector.current.Load()
	written := make(chan error)
	go func() { written <- client.Write(t.Context(), 1, 1) }()
	<-before.superseded // the client has noticed the stall
	assert.Same(t, before.conn, client.selector.current.Load().conn)
	close(release)
	assert.NoError(t, <-written)
}

func TestTimeoutEndsACallThatHasNoDeadline(t *testing.T) {
	checkLeaks(t)
	for status, want := range map[string]error{
		servingStatus:                       ErrUnknown,
		"+name=a state=joining registers=0": ErrUnavailable,
	} {
		cfg := ClientConfig{Addrs: []string{serveFake(t, status, always(noReply)).addr}, Timeout: time.Minute}
		first, err := survey(t.Context(), cfg, 0, headStart)
		require.NoError(t, err)
		cfg.Timeout = 200 * time.Millisecond
		client := &Client{timeout: cfg.Timeout, selector: startSelector(cfg, first)}
		assert.ErrorIs(t, client.Write(t.Context(), 1, 1), want)
		assert.NoError(t, client.Close())
	}
}

func TestDialSaysWhatIsWrong(t *testing.T) {
	checkLeaks(t)
	for status, want := range map[string]string{
		"HTTP/1.1 400 Bad Request":           errNotRegserver.Error(),
		"-ERR unknown command 'STATUS'":      errNotRegserver.Error(),
		"+name=a state=serving keys=0":       errNotRegserver.Error(),
		strings.Repeat("x", 2*maxReply):      errNotRegserver.Error(),
		"ERR limit: the server has 1 client": "the server has 1 client",
		hangUp:                               "no regserver answers",
	} {
		server := serveFake(t, status, succeed)
		_, err := Dial(t.Context(), ClientConfig{Addrs: []string{server.addr}})
		assert.ErrorIs(t, err, ErrUnavailable)
		assert.ErrorContains(t, err, want)
		assert.ErrorContains(t, err, server.addr)
	}

	silent := serveFake(t, noReply, always(noReply))
	_, err := Dial(t.Context(), ClientConfig{Addrs: []string{silent.addr}, Timeout: 20 * time.Millisecond})
	assert.ErrorIs(t, err, ErrUnavailable)

	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-silent.commands
		cancel()
	}()
	_, err = Dial(ctx, ClientConfig{Addrs: []string{silent.addr}, Password: "secret"})
	assert.ErrorIs(t, err, context.Canceled)

	for _, cfg := range []ClientConfig{{}, {Addrs: []string{silent.addr}, Timeout: -1}} {
		_, err = Dial(t.Context(), cfg)
		assert.ErrorIs(t, err, ErrSyntax)
	}
}
