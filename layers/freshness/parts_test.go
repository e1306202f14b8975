package freshness

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/layers"
)

func TestAStampIsDatedOnlyByItsOwnMastersClock(t *testing.T) {
	c := masterClock{master: 1}
	assert.Equal(t, longAgo, c.localTime(1, 1005, 50), "before any pong")
	c.calibrate(10, 1000)
	assert.EqualValues(t, 15, c.localTime(1, 1005, 50))
	assert.EqualValues(t, 50, c.localTime(1, 2000, 50), "never in the future")
	assert.Equal(t, longAgo, c.localTime(2, 1005, 50), "another master")
}

func TestTheEarliestRuleOfAStrategyDecides(t *testing.T) {
	u := &update{serial: 1, sentAt: 100}
	_, limited := (&strategy{}).dueIn(u, 110)
	assert.False(t, limited)

	s := strategy{cfg: Config{Idle: 50, Keep: layers.Staleness{Age: new(time.Duration(30))}}, lastRead: 105}
	wait, _ := s.dueIn(u, 110)
	assert.EqualValues(t, 20, wait)
	s.dueUpTo = 1
	wait, _ = s.dueIn(u, 110)
	assert.Zero(t, wait)
}

func TestOnlyABoundOnAgeCanReuseABarrier(t *testing.T) {
	rs := readers{completeAsOf: 100}
	age := layers.Staleness{Age: new(time.Duration(30))}
	assert.False(t, rs.needsBarrier(layers.Staleness{}, 500))
	assert.False(t, rs.needsBarrier(age, 129))
	assert.True(t, rs.needsBarrier(age, 130))
	assert.True(t, rs.needsBarrier(layers.Staleness{Age: age.Age, Versions: new(9)}, 101))
}
