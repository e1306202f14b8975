package partition

import (
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

const testPatience = 5

func numberedServer(id view.ID) *server {
	s := newServer(layers.Peer{Member: view.Member{ID: id, Name: "server" + strconv.Itoa(int(id))}})
	s.reported = true
	return s
}

// reviewPart takes the steps of [table.advance], which needs a stack, and returns the new state.
func reviewPart(p *part) shard.State {
	if state := p.stateForTargets(testPatience); state != p.mine {
		p.setOwnState(state)
	}
	p.updateTransfers()
	if state := p.stateForTransfers(); state != p.mine {
		p.setOwnState(state)
	}
	p.electMaster()
	return p.mine
}

func TestANewHolderIsReadyOnceEveryHolderHasGivenACopy(t *testing.T) {
	self := numberedServer(1)
	first, second := numberedServer(2), numberedServer(3)
	p := &part{self: self, targets: []*server{self}}
	p.setPeerState(first, shard.Ready)
	p.setPeerState(second, shard.Draining)
	require.Equal(t, shard.Copying, reviewPart(p))
	assert.Same(t, first, p.master)

	p.incoming.with(first.ID).done = true
	assert.Equal(t, shard.Copying, reviewPart(p))
	p.incoming.with(second.ID).done = true
	assert.Equal(t, shard.Ready, reviewPart(p))
}

func TestAHolderLetsGoOnceTheTargetIsReadyAndHasItsCopy(t *testing.T) {
	self, target := numberedServer(1), numberedServer(2)
	p := &part{self: self, targets: []*server{target}}
	p.setOwnState(shard.Ready)
	p.setPeerState(target, shard.Copying)
	assert.Equal(t, shard.Ready, reviewPart(p))

	p.setPeerState(target, shard.Ready)
	require.Equal(t, shard.Draining, reviewPart(p))
	assert.Same(t, target, p.master)

	p.outgoing.with(target.ID).done = true
	assert.Equal(t, shard.None, reviewPart(p))
}

func TestAHolderFallsBehindWhenAnotherComesBackInReach(t *testing.T) {
	self, returning := numberedServer(1), numberedServer(2)
	p := &part{self: self, targets: []*server{self}}
	require.Equal(t, shard.Ready, reviewPart(p))

	returning.reported = false
	p.setPeerState(returning, shard.Ready)
	assert.Equal(t, shard.Behind, reviewPart(p))
}

func TestAServerStepsInForAPartitionWithoutAMaster(t *testing.T) {
	p := &part{self: numberedServer(1), targets: []*server{numberedServer(2)}}
	assert.Equal(t, shard.None, reviewPart(p))
	p.masterlessTicks = testPatience
	assert.Equal(t, shard.Ready, reviewPart(p))
}

func TestRankingOnlyTheFreshServersGivesTheSameTargets(t *testing.T) {
	const redundancy = 3
	for partition := range 20 {
		set := serverSet{self: numberedServer(1)}
		var targets []*server
		for id := view.ID(2); id < 12; id++ {
			set.others = append(set.others, numberedServer(id))
			if id%4 == 0 {
				set.others[id/4].leaving = true
			}
			c := set.takeCandidates()
			targets = c.top(nil, partition, redundancy, targets)

			slices.SortFunc(c.all, func(a, b *server) int { return compareRank(partition, a, b) })
			require.Equal(t, c.all[:min(redundancy, len(c.all))], targets)
		}
	}
}
