package vsync

import "github.com/pilha-go/pilha/stack"

// onShutdown begins a clean leave. The process sends its waiting casts, says in its member report
// that it is leaving, and votes in the view change that drops it. Then layer.exclude lets it depart.
func (l *layer) onShutdown(stack.Shutdown) {
	l.proc.leaving = true
	l.reviewTask.Schedule()
}

// departIfDone lets a process that is leaving go without a view change, if it has nobody to agree with.
func (l *layer) departIfDone() {
	if !l.proc.leaving {
		return
	}
	v := l.current
	if v != nil && v.peers.awaitsSuccessor() {
		return
	}
	if v == nil || !v.peers.canChangeView() {
		l.depart()
		return
	}
	isAlone := len(v.peers.inView) == 1
	if isAlone && l.queue.unbound == 0 && v.casts.ownCastsDelivered() {
		l.depart()
	}
}

// depart passes the Shutdown on to the layers below.
func (l *layer) depart() {
	if l.departed {
		return
	}
	l.departed = true
	stack.Down(l.proc.port, stack.Shutdown{})
}
