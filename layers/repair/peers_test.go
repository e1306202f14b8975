package repair

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

func TestOnlyTrustedPeersAreShownAndCounted(t *testing.T) {
	trusted := layers.Peer{Member: view.Member{ID: 2, Name: "trusted"}}
	refused := layers.Peer{Member: view.Member{ID: 3, Name: "refused"}}
	unheard := layers.Peer{Member: view.Member{ID: 4, Name: "unheard"}}
	var peers peerSet
	peers.update(layers.Reach{Others: []layers.Peer{trusted, refused, unheard}}, func(view.ID) {})
	now := time.Unix(1, 0)
	peers.find(trusted.ID).recordHeartbeat(heartbeat{marks: watermarks{synced: 7}}, now)
	peers.find(refused.ID).recordHeartbeat(heartbeat{marks: watermarks{synced: 1}}, now)
	peers.find(refused.ID).refused = true

	want := layers.Reach{Others: []layers.Peer{trusted}, Absent: []string{"refused"}, Pending: true}
	assert.Equal(t, want, peers.trustedReach())
	assert.Equal(t, uint64(7), peers.lowWatermark(watermarks{synced: 9}))
}

func TestHoldersAgreeAsOfTheOldestMatch(t *testing.T) {
	const self = 1
	part := &shard.Part{Holders: []shard.Holder{
		{ID: self, State: shard.Ready}, {ID: 2, State: shard.Ready}, {ID: 3, State: shard.Ready},
	}}
	a := agreement{matches: []match{{peer: 2, epoch: 9}, {peer: 3, epoch: 8}}}
	epoch, _ := a.agreedEpoch(part, self)
	assert.Equal(t, uint64(8), epoch)

	a.forget(3)
	epoch, _ = a.agreedEpoch(part, self)
	assert.Zero(t, epoch, "one holder has no match")
}
