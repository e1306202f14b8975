package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestASlowDiskIsUnfitOnlyFromItsOverloadUntilItIsQuick(t *testing.T) {
	limits := &newTestClock().timeouts
	h := diskHealth{timeouts: limits, latency: 2 * limits.SlowDisk}
	run := func(overloaded bool) {
		for range limits.Overload {
			h.tick(overloaded, overloaded)
		}
	}

	run(false)
	assert.Positive(t, h.slowness())
	assert.False(t, h.unfit, "it takes the load")

	run(true)
	assert.True(t, h.holdsGroupBack())

	run(false)
	assert.False(t, h.holdsGroupBack())
	assert.True(t, h.unfit, "the load has only gone because its server is outside the view")

	h.latency = 0
	h.tick(false, false)
	assert.True(t, h.unfit, "a slow disk seems quick now and then")

	run(false)
	assert.False(t, h.unfit)
}
