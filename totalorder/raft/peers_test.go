package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/timeouts"
)

func newTestClock() *clock { return &clock{timeouts: timeouts.From(0)} }

func TestAPeerIsReachedOnlyOnceItAnswersAndUntilAnotherTakesItsAddress(t *testing.T) {
	table := peerTable{clock: newTestClock()}
	p := table.hear(1, addrOfServer(1), true)
	table.recordHello(p, &hello{Server: 1})
	assert.False(t, table.exchangesHellos(1), "the link may work one way only")
	table.recordHello(p, &hello{Server: 1, IsAnswer: true})
	assert.True(t, table.exchangesHellos(1))

	table.hear(2, addrOfServer(1), false)
	assert.False(t, table.exchangesHellos(1))
	assert.Nil(t, table.helloOf(1))
}

func TestUnlistedPeersCannotCrowdOutListedOnesAndAreForgotten(t *testing.T) {
	table := peerTable{clock: newTestClock()}
	id := serverID(100)
	for table.hear(id, addrOfServer(id), false) != nil {
		require.LessOrEqual(t, len(table.all), maxPeers)
		id++
	}
	require.NotNil(t, table.hear(1, addrOfServer(1), true))

	table.now += table.timeouts.Hello
	table.expire(threeMembers())
	require.Len(t, table.all, 1)
	assert.NotNil(t, table.find(1))
}
