package console

import (
	"bufio"
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const timeout = 10 * time.Second

var errLate = errors.New("unavailable: " + strings.Repeat("the group says nothing. ", 10))

// A sleeper takes so long over each batch.
type sleeper struct {
	parrot
	takes atomic.Int64
}

func (s *sleeper) Flush(ctx context.Context, out *Replies) {
	if len(s.pending) == 0 {
		return
	}
	out.WithTimeout(ctx, timeout, errLate, func(ctx context.Context) {
		select {
		case <-time.After(time.Duration(s.takes.Load())):
			s.parrot.Flush(ctx, out)
		case <-ctx.Done():
			for range s.pending {
				out.Error(context.Cause(ctx))
			}
			s.pending = nil
		}
	})
}

// Time is simulated here.
func TestADeepPipelineIsAnsweredWithinOneTimeoutAndLaterCommandsHaveTheirOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, commands := io.Pipe()
		replies, w := io.Pipe()
		s, lines := &sleeper{}, bufio.NewScanner(replies)
		go func() { _, _ = Run(t.Context(), in, w, s) }()
		defer func() { assert.NoError(t, commands.Close()) }()
		ask := func(n int, takes time.Duration) (last string, took time.Duration) {
			s.takes.Store(int64(takes))
			began := time.Now()
			go func() { _, _ = io.WriteString(commands, strings.Repeat("ESCREVER 1 5\n", n)) }()
			for range n {
				require.True(t, lines.Scan())
			}
			return lines.Text(), time.Since(began)
		}

		last, took := ask(20_000, time.Hour)
		assert.Equal(t, "ERR "+errLate.Error(), last)
		assert.Less(t, took, timeout+timeout/10)
		last, _ = ask(1, timeout-time.Second)
		assert.Equal(t, "[ESCREVER 1 5]", last)

		// A read this large may have left input waiting, but has not.
		const many = tlsRecord/len("ESCREVER 1 5\n") + 1
		ask(many, time.Hour)
		began := time.Now()
		for last = ""; last != "[ESCREVER 1 5]"; last, _ = ask(many, timeout/10) {
			require.Less(t, time.Since(began), timeout, "a client that tries again gets through")
		}
	})
}

func TestTheTimeThatAClientTakesToReadIsNotTheRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var clock requestClock
		clock.run(t.Context(), timeout, errLate, func(ctx context.Context) {
			clock.pauseFor(func() { time.Sleep(time.Hour) })
			resumed := time.Now()
			<-ctx.Done()
			assert.Equal(t, timeout, time.Since(resumed))
		})
		clock.run(t.Context(), timeout, errLate, func(ctx context.Context) {
			assert.Equal(t, errLate, context.Cause(ctx), "it arrived with the request that ran out of time")
		})
		clock.nextRead(false)
		clock.run(t.Context(), timeout, errLate, func(ctx context.Context) { assert.NoError(t, ctx.Err()) })
	})
}
