package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// newTestPlanner returns the planner of a, which leads the group of threeMembers.
func newTestPlanner(t *testing.T) *planner {
	l := newLayer(Config{LogSize: defaultLogSize})
	l.timeouts = timeouts.From(0)
	l.port = attachedPort(t)
	l.cluster.config = *threeMembers()
	l.self = process{server: 1, group: l.cluster.config.Group, admitted: true}
	l.store.meta.Snapshot = snapshot{checkpoint: checkpoint{Config: l.cluster.config}, File: 1, Chunks: 1}
	return newLeader(l.replica).planner
}

type portTaker struct{ port *stack.Port }

func (l *portTaker) Attach(p *stack.Port) error {
	l.port = p
	return nil
}

func attachedPort(t *testing.T) *stack.Port {
	var taker portTaker
	_, err := stack.New(&taker)
	require.NoError(t, err)
	return taker.port
}

func exchangeHellos(p *planner, id serverID) {
	peer := p.cluster.peers.hear(id, addrOfServer(id), true)
	p.cluster.peers.recordHello(peer, &hello{Server: id, Group: p.self.group, IsAnswer: true})
}

func TestANewServerReplacesItsNamesakeOnlyIfThatIsGone(t *testing.T) {
	const oldC, newC = 3, 4
	for name, c := range map[string]struct{ inView, answers, isReplaced bool }{
		"it is in the view":             {inView: true},
		"it is outside, but it answers": {answers: true},
		"it is outside, and silent":     {isReplaced: true},
	} {
		p := newTestPlanner(t)
		exchangeHellos(p, newC)
		if c.answers {
			exchangeHellos(p, oldC)
		}
		next := newDraft(&p.cluster.config)
		if !c.inView {
			next.exclude(oldC)
		}
		p.addLearner(next, newC, view.Member{Name: "c", ID: 14, Addr: addrOfServer(newC)})
		assert.Equal(t, c.isReplaced, next.lists(newC), name)
		assert.Equal(t, !c.isReplaced, next.isVoter(oldC), name)
	}
}
