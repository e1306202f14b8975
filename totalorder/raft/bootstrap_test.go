package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAPromiseEndsOnlyWhenItsLeaderLaterShowsThatTheAttemptIsOver(t *testing.T) {
	p := promiseTo(&hello{Server: 1, Attempt: 50, Starts: 2, Serial: 9})
	assert.False(t, p.isEndedBy(&hello{Server: 1, Attempt: 50, Starts: 2, Serial: 10}), "the attempt goes on")
	assert.False(t, p.isEndedBy(&hello{Server: 1, Starts: 2, Serial: 8}), "the hello was overtaken")
	assert.False(t, p.isEndedBy(&hello{Server: 1, Starts: 1, Serial: 99}), "the hello is of an earlier start")
	assert.False(t, p.isEndedBy(&hello{Server: 2, Attempt: 60, Starts: 9}), "it is from another server")
	assert.True(t, p.isEndedBy(&hello{Server: 1, Starts: 2, Serial: 10}))
	assert.True(t, p.isEndedBy(&hello{Server: 1, Starts: 3, Serial: 1}))
}
