package console

import (
	"bufio"
	"context"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/cmd/internal/budget"
)

// A counter answers each command with the length of its last word.
type counter struct{ parrot }

func (*counter) Handle(_ context.Context, words []Word, out *Replies) {
	out.Int(int64(len(words[len(words)-1])))
}

// A pipeClient is the near end of a connection to a port.
type pipeClient struct {
	t       *testing.T
	conn    net.Conn
	replies *bufio.Reader
}

// onTinyPort runs a test, on a simulated clock, with a port whose budget is smaller than any long command.
func onTinyPort(t *testing.T, test func(t *testing.T, connect func() pipeClient)) {
	synctest.Test(t, func(t *testing.T) {
		p := &Port{Open: func() Session { return &counter{} }, Budget: budget.NewPool(64 << 10)}
		ctx, cancel := context.WithCancel(t.Context())
		var conns []net.Conn
		test(t, func() pipeClient {
			near, far := net.Pipe()
			conns = append(conns, near)
			go p.serve(ctx, far)
			return pipeClient{t, near, bufio.NewReader(near)}
		})
		cancel()
		for _, conn := range conns {
			_ = conn.Close()
		}
		time.Sleep(time.Minute)
		assert.Zero(t, p.Budget.Used())
	})
}

// exchange sends text, and requires replies that begin as given.
func (c pipeClient) exchange(text string, replies ...string) {
	sent := make(chan error, 1)
	go func() {
		_, err := io.WriteString(c.conn, text)
		sent <- err
	}()
	for _, want := range replies {
		reply, err := c.replies.ReadString('\n')
		require.NoError(c.t, err)
		require.True(c.t, strings.HasPrefix(reply, want), "got %q, want %q", reply, want)
	}
	require.NoError(c.t, <-sent)
}

func TestACommandThatStallsAtAnyPointIsDroppedWholeOnlyIfAnotherWaits(t *testing.T) {
	word := "$100000\r\n" + strings.Repeat("x", 100_000) + "\r\n"
	long, short := "*2\r\n"+word+word, "*1\r\n$1\r\nA\r\n"
	firstWord := len(long) - len(word)
	for _, at := range []int{50_000, firstWord - 1, firstWord, firstWord + 3, firstWord + 50_000, len(long) - 1} {
		t.Run(strconv.Itoa(at), func(t *testing.T) {
			onTinyPort(t, func(_ *testing.T, connect func() pipeClient) {
				slow, other := connect(), connect()
				slow.exchange(long[:at])
				time.Sleep(time.Hour)
				slow.exchange(long[at:], ":100000")
				time.Sleep(time.Minute) // in which its buffer is freed

				slow.exchange(long[:at])
				other.exchange(long, ":100000")
				slow.exchange(long[at:]+short, "-ERR limit: this client paused", ":1")
			})
		})
	}
}

func TestAValueIsQuotedAlikeWhereverItIsCutIntoPieces(t *testing.T) {
	for _, unit := range []string{"é\n", "\xff€", "\x80", "😀\x00"} {
		var out strings.Builder
		r, value := &Replies{w: &out}, strings.Repeat(unit, 50_000)
		r.Value([]byte(value))
		r.Send()
		assert.Equal(t, strconv.Quote(value)+"\n", out.String(), "%q", unit)
	}
}
