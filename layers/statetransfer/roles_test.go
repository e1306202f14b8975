package statetransfer

import (
	"bytes"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

type attachFunc func(*stack.Port)

func (f attachFunc) Attach(p *stack.Port) error {
	f(p)
	return nil
}

// host gives a role a port. The function that it returns runs a turn, and returns the kinds of
// message that the role has sent since the last.
func host(t *testing.T, role attachFunc) (turn func() []uint64) {
	var kinds []uint64
	below := attachFunc(func(p *stack.Port) {
		stack.OnDown(p, func(s layers.Send) {
			kind, _ := s.Msg.Pop()
			kinds = append(kinds, kind)
		})
	})
	s, err := stack.NewWith(stack.Options{Logger: slog.New(slog.DiscardHandler)}, below, role)
	require.NoError(t, err)
	driver, err := s.Drive(time.Unix(1, 0))
	require.NoError(t, err)
	t.Cleanup(func() { driver.Close() })
	return func() []uint64 {
		kinds = nil
		driver.Turn(time.Unix(1, 0))
		return kinds
	}
}

func TestADonorSendsAWindowOfChunksAndThenOneForEachCredit(t *testing.T) {
	var d donor
	turn := host(t, func(p *stack.Port) { d.port = p })
	d.onRequest(7, 1)
	d.onSnapshot(totalorder.Snapshot{State: bytes.NewReader(make([]byte, chunksInFlight*layers.MaxChunk+1))})
	assert.Len(t, turn(), 1+chunksInFlight)

	d.onCredit(7, 2)
	assert.Empty(t, turn(), "a credit for another attempt")
	d.onCredit(7, 1)
	assert.Equal(t, []uint64{kindLast}, turn())
}

func TestASecondRequestDoesNotGetTheSnapshotOfTheFirst(t *testing.T) {
	var d donor
	turn := host(t, func(p *stack.Port) { d.port = p })
	d.onRequest(7, 1)
	d.onRequest(7, 2)
	d.onSnapshot(totalorder.Snapshot{})
	assert.Empty(t, turn())
	d.onSnapshot(totalorder.Snapshot{})
	assert.Equal(t, []uint64{kindBegin, kindLast}, turn())
}

func TestAJoinerAsksAgainAfterAWrongChecksum(t *testing.T) {
	var j joiner
	turn := host(t, j.attach)
	j.request(view.Member{ID: 7})
	j.onBegin(codec.Encode(beginning{}))
	damaged := stack.NewMessage([]byte("data"))
	damaged.Push(12345)
	j.onChunk(damaged, true)

	assert.Equal(t, []uint64{kindRequest, kindRequest}, turn())
	assert.False(t, j.expects(7, 1))
	assert.True(t, j.expects(7, 2))
}
