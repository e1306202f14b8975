package fragment

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// MaxMessage bounds what an application puts in one message. The layers between it and this one
// may add [layers.MaxHeaders].
const MaxMessage = 64 << 20

// Large is the guarantee that a [layers.Cast], a [totalorder.Broadcast] and a [layers.Send] may have
// up to [MaxMessage] bytes.
var Large = stack.Guarantee{Name: "large messages", Provider: "fragment"}

// A process is what the parts of the layer share.
type process struct {
	port *stack.Port
	task *stack.Task // runs layer.step
	self view.ID     // zero while the process is in no view
	view view.View   // likewise
}

func (p *process) isInView() bool { return p.self != 0 }

// The layer routes views to one part for each kind of message, and paces those that go to the group.
type layer struct {
	process
	casts      casts
	broadcasts broadcasts
	sends      sends

	congestedBelow bool
	congested      bool // what the layers above were last told
	serving        bool
	shutdownHeld   bool
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "fragment",
		Needs:    []stack.Guarantee{layers.Views},
		Provides: []stack.Guarantee{Large},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	l.task = p.NewTask(l.step)
	l.sends.attach(&l.process)
	if p.Has(layers.ViewSynchrony) {
		l.casts.attach(&l.process, l.onBacklog)
	}
	if p.Has(totalorder.Order) {
		l.broadcasts.attach(&l.process, l.onBacklog)
	}
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	stack.OnUp(p, l.onStatus)
	stack.OnUp(p, l.onCongestion)
	stack.OnDown(p, l.onShutdown)
	return nil
}

func (l *layer) onInstalled(e view.Installed) {
	previous := l.view
	l.self = e.Self.ID
	l.view = e.View
	stack.Up(l.port, e)
	l.casts.onView(previous, e.View)
	l.broadcasts.onView(e)
	l.sends.onView()
	l.task.Schedule()
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self = 0
	l.view = view.View{}
	stack.Up(l.port, e)
	l.casts.onExcluded()
	l.broadcasts.onExcluded()
	l.sends.onView()
	l.task.Schedule()
}

func (l *layer) onStatus(s view.Status) {
	l.serving = s.State == view.Serving
	l.task.Schedule()
	stack.Up(l.port, s)
}

func (l *layer) onCongestion(c layers.Congestion) {
	l.congestedBelow = c.Full
	l.reportCongestion()
	l.task.Schedule()
}

func (l *layer) onShutdown(stack.Shutdown) {
	l.shutdownHeld = true
	l.task.Schedule()
}

// onBacklog runs when a cast or a broadcast has had to wait.
func (l *layer) onBacklog() {
	l.reportCongestion()
	l.task.Schedule()
}

func (l *layer) hasBacklog() bool {
	return !l.casts.backlog.isEmpty() || !l.broadcasts.backlog.isEmpty()
}

func (l *layer) reportCongestion() {
	full := l.congestedBelow || l.hasBacklog()
	if full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}

// step sends a fragment's worth of casts and of broadcasts. It runs once in a turn, so that the
// layers below can report congestion, and so that no turn is long enough to look like a crash.
func (l *layer) step() {
	if !l.congestedBelow {
		l.casts.sendSome()
		l.broadcasts.sendSome()
		if l.casts.backlog.canSend() || l.broadcasts.backlog.canSend() {
			l.task.Schedule()
		}
	}
	l.reportCongestion()

	mustWait := l.serving && (l.hasBacklog() || !l.sends.isIdle())
	if l.shutdownHeld && !mustWait {
		l.shutdownHeld = false
		stack.Down(l.port, stack.Shutdown{})
	}
}
