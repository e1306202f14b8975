package vsync

import (
	"net/netip"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// seekGroup takes the next step of a process that is outside any view. It joins a group if it has
// heard from one that it may join, and otherwise tries to bootstrap one.
func (l *layer) seekGroup() {
	if l.proc.leaving {
		return
	}
	if contact := l.joiner.bestContact(); contact != nil {
		l.bootstrap.standDown()
		l.waitingFor = l.joiner.join(contact)
		return
	}
	// Any member that is heard now belongs to a group that this process may not join.
	for _, n := range l.discovery.neighbours {
		if n.isFromMember() {
			l.reporter.MeetRival(l.proc.port, n.Config.View, n.From.Addr)
		}
	}
	refusal := l.discovery.contacts.Foreign(l.proc.self.Addr)
	if refusal != "" && !l.hasBeenInGroup() {
		l.proc.port.Fail(&view.RefusedError{Reason: refusal})
		return
	}
	if !l.hasBeenInGroup() {
		l.waitingFor = l.discovery.contacts.CompareStacks(l.proc.port)
		if l.waitingFor != "" {
			return
		}
	}
	l.waitingFor = l.tryBootstrap()
}

// tryBootstrap leads an attempt to bootstrap a group, if this process should. It returns what the
// process is waiting for.
func (l *layer) tryBootstrap() string {
	partners, waitingFor := l.bootstrap.considerLeading()
	if waitingFor != "" {
		return waitingFor
	}
	if l.bootstrap.needsNewAttempt() {
		l.bootstrap.beginAttempt(l.proc.newGroupID())
		l.sendHellos()
	}
	first := l.bootstrap.firstConfiguration(partners)
	if len(first.View.Members) >= l.proc.expect {
		l.admit(first)
	}
	return "founding the group"
}

// onJoinRequest is the view's side of joining. It keeps the request for the next view change.
func (l *layer) onJoinRequest(from netip.AddrPort, request joinRequest) {
	v := l.current
	if v == nil || request.From.Addr != from || !request.valid() {
		return
	}
	if !v.config.isView(request.Group, request.Number) {
		l.answerHello(from) // The hello tells the sender the current view.
		return
	}
	v.planner.dropSupersededBy(&request)
	_, differences := membership.Admit(request.Profile, v.config.View.Settings, request.Supports.Level())
	takesNewcomers := !l.proc.leaving || v.peers.awaitsSuccessor()
	if differences == "" && takesNewcomers {
		v.planner.addRequest(request, l.proc.ticks)
	}
}
