package peers_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/peers"
	"github.com/pilha-go/pilha/stack"
)

// A retrier sends a datagram again at each LinkDown, as raft does, up to a thousand times.
type retrier struct{ attempts int }

func (r *retrier) Attach(p *stack.Port) error {
	attempt := func() {
		if r.attempts < 1000 {
			r.attempts++
			stack.Down(p, layers.Datagram{Peer: addrs[1]})
		}
	}
	stack.OnUp(p, func(layers.Bound) { attempt() })
	stack.OnUp(p, func(layers.LinkDown) { attempt() })
	return nil
}

func TestALayerThatRetriesAtOnceDoesNotSpin(t *testing.T) {
	r := &retrier{}
	s, err := stack.New(newNetwork().newPipe(layers.Bound{Addr: addrs[0]}), peers.New(peers.Config{}), r)
	require.NoError(t, err)
	now := time.Unix(1, 0)
	driver, err := s.Drive(now)
	require.NoError(t, err)
	defer driver.Close()
	driver.Turn(now)
	assert.Equal(t, 2, r.attempts, "the first failure is reported at once")
	driver.Turn(now.Add(10 * time.Millisecond))
	assert.Equal(t, 3, r.attempts, "the second is late, and not lost")
}
