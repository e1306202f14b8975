package gossip

import (
	"context"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
)

func TestOnlyPacketsOfTheSealedVersionReachMemberlist(t *testing.T) {
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { _ = udp.Close() }()
	ctx, cancel := context.WithCancel(t.Context())
	n := newNetwork(ctx, layers.Bound{Packets: udp})
	defer n.workers.Wait()
	defer cancel()

	for _, packet := range []string{"\x00old", "", "\xf4label", "\x01first", "\x01second"} {
		_, err := n.WriteTo([]byte(packet), udp.LocalAddr().String())
		require.NoError(t, err)
	}
	first, second := <-n.PacketCh(), <-n.PacketCh()
	assert.Equal(t, "\x01first\x01second", string(first.Buf)+string(second.Buf))
}
