package budget

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const mib = 1 << 20

type holder struct{ pressed atomic.Bool }

func (h *holder) Reclaim(short bool) { h.pressed.Store(short) }

// inBubble lets the last sweep end before the test does.
func inBubble(t *testing.T, test func(t *testing.T, p *Pool)) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(64 * mib)
		test(t, p)
		assert.Zero(t, p.Used())
		time.Sleep(2 * sweepEvery)
	})
}

func TestClientsThatEachNeedMoreThanThePoolAllFinishWithinOneOverdraft(t *testing.T) {
	inBubble(t, func(t *testing.T, p *Pool) {
		var clients sync.WaitGroup
		for range 20 {
			clients.Go(func() {
				account := p.Open(&holder{})
				defer account.Close()
				claim := account.NewClaim()
				for size := mib; size <= 128*mib; size *= 2 {
					assert.NoError(t, claim.Need(t.Context(), size))
					assert.LessOrEqual(t, p.Used(), p.Limit()+128*mib)
					time.Sleep(time.Millisecond)
				}
			})
		}
		clients.Wait()
	})
}

func TestLargeClaimsLeaveRoomForSmallOnesAndHoldersArePressedOnlyWhileOneWaits(t *testing.T) {
	inBubble(t, func(t *testing.T, p *Pool) {
		first := &holder{}
		open := func(h *holder) *Claim { return new(p.Open(h).NewClaim()) }
		large := open(first)
		overdrawn := open(&holder{})
		waiting := open(&holder{})
		small := open(&holder{})
		require.NoError(t, large.Need(t.Context(), 48*mib))
		require.NoError(t, overdrawn.Need(t.Context(), 10*mib))
		time.Sleep(time.Second)
		assert.False(t, first.pressed.Load())

		ctx, cancel := context.WithTimeout(t.Context(), time.Second+sweepEvery/2)
		defer cancel()
		require.ErrorIs(t, waiting.Need(ctx, 10*mib), context.DeadlineExceeded)
		assert.True(t, first.pressed.Load())
		assert.False(t, small.Want(mib))
		assert.True(t, small.Want(Allowance))
		require.NoError(t, small.Need(t.Context(), mib))
		for _, claim := range []*Claim{large, overdrawn, small} {
			claim.Set(0)
		}
	})
}

func TestAClientThatKeepsItsSmallBuffersDoesNotKeepTheOverdraft(t *testing.T) {
	inBubble(t, func(t *testing.T, p *Pool) {
		busy, next := p.Open(&holder{}).NewClaim(), p.Open(&holder{}).NewClaim()
		require.NoError(t, busy.Need(t.Context(), 100*mib))
		busy.Set(128 << 10)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.NoError(t, next.Need(ctx, 100*mib))
		busy.Set(0)
		next.Set(0)
	})
}
