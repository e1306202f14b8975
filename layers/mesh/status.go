package mesh

import (
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// publishReach tells the layers above who is in reach. If nobody is absent, the process also stops
// waiting for sessions and for confirmation.
func (l *layer) publishReach() {
	reach := layers.Reach{
		Group:    l.group.id,
		Settings: level.Unmark(l.group.settings),
		Level:    l.group.level(),
		Self:     l.members.self.asPeer(selfID),
		Founder:  l.bootstrap.founded,
	}
	for _, p := range l.members.peers {
		if p.inReach() {
			reach.Others = append(reach.Others, p.asPeer(p.link.session.id))
		} else if p.absent() {
			reach.Absent = append(reach.Absent, p.Name)
		}
	}
	if len(reach.Absent) == 0 {
		l.connecting = false
		l.confirm()
	}
	reach.Pending = !l.opened || l.connecting || l.unconfirmed
	stack.Up(l.port, reach)
	l.report()
}

// report tells the operator whether the process serves, and if it does not, why.
func (l *layer) report() {
	status := view.Status{Name: l.members.self.Name, Addr: l.members.self.Addr}
	switch {
	case l.caughtUp:
		status.State = view.Serving
	case l.opened && l.unconfirmed:
		status.Reason = "it has joined the group, and now reaches none of its servers"
	case l.opened:
		status.Reason = "catching up with the other servers"
	case l.joined:
		status.Reason = "reading what it has stored"
	default:
		status.Reason = l.admission.waitingFor
	}
	for _, p := range l.members.peers {
		if p.absent() {
			status.Absent = append(status.Absent, p.Name)
			status.Unreached = append(status.Unreached, l.contacts.Unreached(p.asMember(0)))
		}
	}
	l.reporter.Report(l.port, status)
}

// measure declares the layer's bounds and metrics.
func measure(port *stack.Port, members *memberList, reporter *membership.StatusReporter) {
	port.Bound("servers", maxPeers, func() int { return len(members.peers) })
	port.Bound("bytes waiting for one peer", maxQueued, func() int {
		most := 0
		for _, p := range members.peers {
			most = max(most, p.link.out.queued)
		}
		return most
	})
	reporter.Measure(port)
	port.Gauge("servers_in_reach", "Other servers with which a session is open.", func() float64 {
		return float64(members.count((*peer).inReach))
	})
	port.Gauge("servers_absent", "Servers of the group that are out of reach.", func() float64 {
		return float64(members.count((*peer).absent))
	})
	port.Gauges("member_lag_bytes", "What waits to be sent to a peer.", "member", func(report func(string, float64)) {
		for _, p := range members.peers {
			if p.inReach() {
				report(p.Name, float64(p.link.out.queued))
			}
		}
	})
}
