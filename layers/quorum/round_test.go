package quorum

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// respondent returns a process of the slot's server that has finished the round.
func respondent(s slot, process uint64, voting bool) *peer {
	p := &peer{voter: voter{process: process, position: s.position(), voting: voting}}
	p.Name = s.Epoch.Holder
	p.progress = progress{position: s.position(), voting: voting, repliedOnce: true, done: true}
	return p
}

func TestWhenTheRoundOfARestartedServerIsOver(t *testing.T) {
	a := activeSlot("a", 1)
	b := activeSlot("b", 2)
	c := activeSlot("c", 3)
	holderOfB, holderOfC := respondent(b, 2, true), respondent(c, 3, true)
	restartedC := respondent(c, 33, false)
	slowC := respondent(c, 3, true)
	slowC.progress.done = false

	for _, test := range []struct {
		name   string
		peers  []*peer
		forced bool
		want   string
	}{
		{"both others are done", []*peer{holderOfB, holderOfC}, false, ""},
		{"one is not done", []*peer{holderOfB, slowC}, false, copyingState},
		{"a write may be only at the absent one", []*peer{holderOfB}, false, lostMemory},
		{"a write may have been only at the two that restarted", []*peer{holderOfB, restartedC}, false, lostMemory},
		{"FORCE accepts that", []*peer{holderOfB, restartedC}, true, ""},
		{"FORCE waits for all in reach", []*peer{holderOfB, slowC}, true, copyingState},
	} {
		r := round{voters: &voters{
			weights: Config{Weight: 1, Total: 3, Read: 2, Write: 2},
			table:   slotTable{a, b, c},
			peers:   test.peers,
			self:    voter{process: 11, position: a.position()},
		}}
		replies := r.tally()
		assert.Equal(t, test.want, replies.obstacle(2, test.forced), test.name)
	}
}
