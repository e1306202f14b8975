package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/view"
)

func TestTheServerWithTheMostBrokenLinksIsChosenUnlessItLeads(t *testing.T) {
	config := threeMembers()
	table := newReportTable(newTestClock())
	assert.Nil(t, table.worstConnected(config, 1))

	table.record(2, report{From: config.find(2).member(), Suspects: []view.ID{11, 13}}, 0)
	assert.Equal(t, "b", table.worstConnected(config, 1).Name)
	assert.Equal(t, "c", table.worstConnected(config, 2).Name, "of equals, the youngest goes")

	config.find(2).Incarnation = 22
	assert.Nil(t, table.worstConnected(config, 1), "an earlier incarnation has said that")
}

func TestAMemberCountsAsStuckOnlyWhileAMajorityIsNot(t *testing.T) {
	config := threeMembers()
	table := newReportTable(newTestClock())
	reportStuck := func(id serverID) {
		table.record(id, report{From: config.find(id).member(), requests: requests{Stuck: true}}, 0)
		table.tick(config)
	}
	reportStuck(1)
	assert.Equal(t, 1, table.ofServer(1).stuckTicks)
	reportStuck(2)
	assert.Zero(t, table.ofServer(1).stuckTicks)
}
