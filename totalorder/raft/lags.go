package raft

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// quietLagPeriods is after how many periods the leader says again that nobody lags.
const quietLagPeriods = 10

// A lag is how many bytes of the leader's log an incarnation has not delivered. It is sent under the
// names of its fields.
type lag struct {
	Of    view.ID
	Bytes int
}

// A lagTable tells the operator who is behind. The leader measures that, and shares it so that every
// member's metrics show it.
type lagTable struct {
	*environment
	store   *store
	cluster *cluster
	network *network
	node    *node
	reports *reportTable

	lags []lag // as the leader last told
}

func (t *lagTable) bytesOf(id view.ID) int {
	for _, l := range t.lags {
		if l.Of == id {
			return l.Bytes
		}
	}
	return 0
}

func (t *lagTable) onLags(from *peer, msg stack.Message) {
	lags, err := codec.Decode[[]lag](msg)
	if err == nil && from.id == t.node.leader {
		t.lags = lags
	}
}

// share runs on the leader, at every tick. It repeats itself while anyone lags, since a datagram may be lost.
func (t *lagTable) share() {
	period := t.timeouts.Ticks(membership.LagEvery)
	if t.now%period != 0 {
		return
	}
	lags := t.measure()
	isQuiet := len(lags) == 0 && len(t.lags) == 0
	if isQuiet && t.now%(quietLagPeriods*period) != 0 {
		return
	}
	t.lags = lags
	for _, s := range t.cluster.config.Servers {
		if s.inView() && s.ID != t.self.server {
			t.network.send(s.ID, kindLags, codec.Encode(lags))
		}
	}
}

func (t *lagTable) measure() []lag {
	var lags []lag
	for _, s := range t.cluster.config.Servers {
		bytes := t.store.log.costAfter(t.reports.ofIncarnation(&s).Delivered)
		if s.inView() && bytes > 0 {
			lags = append(lags, lag{Of: s.Incarnation, Bytes: bytes})
		}
	}
	return lags
}

// warnOfSlowMembers runs on the leader, at every tick.
func (t *lagTable) warnOfSlowMembers() {
	for _, s := range t.cluster.config.Servers {
		f := t.reports.ofServer(s.ID)
		if f == nil {
			continue
		}
		behind := t.store.log.costBetween(f.Delivered, t.node.applied)
		if s.IsMember && behind >= window/2 {
			f.lagTicks++
		} else {
			f.lagTicks = 0
		}
		hasSlowDisk := f.SlowDisk > 0
		if !hasSlowDisk && f.lagTicks < t.timeouts.Overload {
			continue
		}
		if !f.reminder.Due(t.port.Now()) {
			continue
		}
		if hasSlowDisk {
			t.port.Log().Warn("a member's disk is slow",
				"member", s.Name, "takes", f.SlowDisk, "event", logevent.RaftSlowDisk)
		} else {
			t.port.Log().Warn("a member's link or application is slow, and the writers wait for it",
				"member", s.Name, "behind_bytes", behind, "event", logevent.RaftSlowMember)
		}
	}
}
