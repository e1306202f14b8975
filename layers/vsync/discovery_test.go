package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestANeighbourIsReachedWhileItsAnswerIsRecent(t *testing.T) {
	d := &discovery{proc: processOf('a', 0)}
	b := member('b')
	d.record(hello{From: b, RunID: 1})
	assert.False(t, d.reaches(b.Addr), "the link is known to work only one way")

	d.record(hello{From: b, RunID: 1, Answer: true})
	assert.True(t, d.reaches(b.Addr))

	d.proc.ticks += defaultTimeouts.Hello
	assert.False(t, d.reaches(b.Addr))
	d.expire()
	assert.Nil(t, d.at(b.Addr))
}

func TestAnOvertakenHelloIsIgnoredUnlessTheSenderHasRestarted(t *testing.T) {
	d := &discovery{proc: processOf('a', 0)}
	b := member('b')
	d.record(hello{From: b, RunID: 1, Serial: 5, Answer: true})
	assert.Nil(t, d.record(hello{From: b, RunID: 1, Serial: 4}))

	assert.NotNil(t, d.record(hello{From: b, RunID: 2, Serial: 1}))
	assert.False(t, d.reaches(b.Addr), "the new process has not answered")
}
