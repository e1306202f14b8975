package timeouts_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/timeouts"
)

func TestTheTimersKeepTheirOrderAtEverySilence(t *testing.T) {
	byDefault := timeouts.From(0)
	remote := netip.MustParseAddrPort("198.18.0.1:7946")
	for silence := timeouts.Shortest; silence <= timeouts.Longest; silence += 50 * time.Millisecond {
		got := timeouts.From(silence)
		length := func(ticks int) time.Duration { return time.Duration(ticks) * got.Tick }
		assert.LessOrEqual(t, got.Tick, byDefault.Tick, "a peer with the default must hear enough")
		assert.Less(t, length(got.Doubt), silence)
		assert.Greater(t, length(got.Unacknowledged), silence)
		assert.Greater(t, got.BrokenLink, got.Unacknowledged)
		assert.Greater(t, got.Return, got.MaxBackoff)
		assert.Greater(t, got.Copy, got.CopyRetry)
		assert.Greater(t, length(got.Heartbeat), 7*byDefault.Tick, "the leader may have the default")
		assert.Greater(t, length(got.Listen(remote)), byDefault.Connection-got.Tick, "so may the survivors")
	}
}

func TestASilenceOutOfRangeIsRefused(t *testing.T) {
	assert.NoError(t, timeouts.Check(250*time.Millisecond))
	assert.NoError(t, timeouts.Check(time.Minute))
	assert.EqualError(t, timeouts.Check(249*time.Millisecond), "it must be from 250ms to 1m0s, not 249ms")
	assert.Error(t, timeouts.Check(time.Minute+1))
}
