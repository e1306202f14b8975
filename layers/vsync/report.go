package vsync

import (
	"reflect"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The handlers in this file record what may call for a view change. Each process tells the others
// its own share of that in a member report, and the coordinator acts on the reports.

func (l *layer) onSuspicion(s layers.Suspicion) {
	p := l.peerInView(s.Peer)
	if p == nil {
		return
	}
	l.proc.log().Debug("suspicion", "member", p.Name, "suspected", s.Suspected, "event", logevent.VsyncSuspicion)
	p.silent = s.Suspected
	if !s.Suspected {
		p.stopped = false
	}
	l.reviewTask.Schedule()
}

// onSevered learns that another incarnation answers in a peer's place. The peer must have restarted:
// if it had only been excluded, this view would be over.
func (l *layer) onSevered(s layers.Severed) {
	if p := l.peerInView(s.Peer); p != nil {
		p.stopped = true
	}
	stack.Up(l.proc.port, s)
}

// onCaughtUp learns that the layers above have the group's state, so this joiner may be a member.
func (l *layer) onCaughtUp(c view.CaughtUp) {
	if c.Self == l.proc.self.ID {
		l.history.caughtUp = true
		l.reviewTask.Schedule()
	}
}

func (l *layer) onMemberReport(from *peer, report memberReport) {
	from.report = report
	if report.Supports != 0 {
		l.levels.note(from.Name, report.Supports)
	}
}

// shareReport brings this process's member report up to date, and sends it if it has changed.
func (l *layer) shareReport() {
	v := l.current
	me := v.peers.me
	previous := me.report
	readyToLeave := l.proc.leaving && l.queue.unbound == 0

	me.report = memberReport{
		Suspects: v.peers.suspects(),
		Wedged:   v.acceptor.wedgedTicks >= l.proc.timeouts.Wedged,
		Stuck:    l.holds.Ticks >= l.proc.timeouts.Stuck,
		Leaving:  previous.Leaving || readyToLeave,
		CaughtUp: l.history.caughtUp && !me.member,
	}
	if v.peers.level < l.proc.supported {
		me.report.Supports = level.Announce(l.proc.supported)
	}
	me.report.Outsiders = v.planner.outsidersToReport()
	// Connectivity comes last, because it is computed from the suspects in the reports.
	me.report.Connectivity = v.planner.connectivity()

	if !reflect.DeepEqual(me.report, previous) {
		sendToOthers(v.out, v.peers, kindMemberReport, codec.Encode(me.report))
	}
}
