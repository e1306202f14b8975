package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
)

func TestACastIsDeliveredOnceAMajorityHoldsItAndDroppedOnceAllDo(t *testing.T) {
	net := newTestNet(configOf("abcde", "", ""))
	a, b := net.nodes['a'], net.nodes['b']
	acknowledge := func(among string) {
		net.carry(among)
		for _, letter := range among {
			net.nodes[letter].exchangeAcks()
		}
		net.carry(among)
		a.exchangeAcks()
		net.carry(among)
	}
	a.cast("x")

	acknowledge("ab")
	assert.Empty(t, a.delivered)
	assert.Empty(t, b.delivered)

	acknowledge("abc")
	assert.Equal(t, []string{"x"}, a.delivered)
	assert.Equal(t, []string{"x"}, b.delivered)
	assert.NotZero(t, a.casts.longestLog(), "d and e may yet need a relay")

	acknowledge("abcde")
	assert.Zero(t, a.casts.longestLog())
	a.casts.shareStable()
	net.carry("abcde")
	assert.Zero(t, b.casts.longestLog())
}

func TestAmongThreeMembersACastIsSafeOnArrivalButNotAtAJoiner(t *testing.T) {
	net := newTestNet(configOf("abc", "j", ""))
	net.nodes['a'].cast("x")
	net.carry("abj")
	assert.Equal(t, []string{"x"}, net.nodes['b'].delivered)
	assert.Empty(t, net.nodes['j'].delivered)
}

func TestUnderAHoldOnlyCreditLetsCastsBeAcknowledged(t *testing.T) {
	net := newTestNet(configOf("ab", "", ""))
	a, b := net.nodes['a'], net.nodes['b']
	acknowledge := func() {
		b.exchangeAcks()
		net.carry("ab")
		a.exchangeAcks()
	}
	b.holds.Update(layers.Hold{On: true, By: "app"})
	a.cast("x")
	a.cast("y")
	net.carry("ab")

	acknowledge()
	assert.Empty(t, a.delivered)
	assert.True(t, b.casts.owesAcks())
	assert.False(t, b.casts.maySend())

	b.holds.Allow(membership.Credit{By: "app", Bytes: 1})
	acknowledge()
	assert.Equal(t, []string{"x"}, a.delivered)
}

func TestACutThatOmitsADeliveredCastIsAnError(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	net.nodes['a'].cast("x")
	net.carry("ab")
	require.Error(t, net.nodes['b'].casts.deliverCut([]uint64{0, 0, 0}))
}
