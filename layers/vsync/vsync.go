package vsync

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Config sets up the layer. With the zero value, a process that has seeds joins
// their group, and one that has none founds a group.
type Config struct {
	// Name is shown in views and logs, and is unique in the group. The default
	// is the process's address.
	Name string
	// Expect, if set, lets all processes run with the same settings: they
	// found a group once this many see each other and none knows of one. It
	// must exceed half of the processes started. A view with fewer members
	// than a majority of Expect does not serve.
	Expect int
}

// The layer routes events to the parts of the protocol, and takes the steps that involve several
// of them, such as entering a view. The package comment has a map of the parts.
type layer struct {
	name string // Config.Name
	proc *process

	reviewTask *stack.Task // runs review
	ackTask    *stack.Task // runs exchangeAcks

	// current is the state for the current view. It is nil while the process is outside any view.
	current *viewState

	// These parts outlive a view.
	queue     sendQueue
	holds     membership.Holds
	discovery *discovery
	bootstrap *bootstrap
	joiner    *joiner
	history   *history
	witness   witnessVote
	levels    featureLevels

	forcing  bool // a FORCE has been accepted, and has not been answered yet
	departed bool // the Shutdown has been passed down

	waitingFor string // why the process is still outside, in words for an operator
	reporter   membership.StatusReporter
	metrics    membership.Metrics
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	proc := &process{expect: cfg.Expect, supported: level.Latest}
	l := &layer{
		name:      cfg.Name,
		proc:      proc,
		discovery: &discovery{proc: proc},
		history:   &history{proc: proc},
		levels:    featureLevels{proc: proc},
	}
	l.bootstrap = newBootstrap(proc, l.discovery, l.history)
	l.joiner = &joiner{
		proc:      proc,
		discovery: l.discovery,
		history:   l.history,
		bootstrap: l.bootstrap,
		holds:     &l.holds,
		sendHello: l.sendHello,
	}
	return l
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "vsync",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery},
		Provides: []stack.Guarantee{layers.Membership, layers.Views, layers.ViewSynchrony},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.name != "" {
		if err := view.CheckName(l.name); err != nil {
			return err
		}
	}
	if !validExpect(l.proc.expect) {
		return fmt.Errorf("cannot expect %d members: a group has 1 to %d", l.proc.expect, view.MaxMembers)
	}
	l.proc.port = p
	l.proc.profile = p.Profile()
	l.ackTask = p.NewTask(l.exchangeAcks)
	l.reviewTask = p.NewTask(l.review)
	l.describeMetrics(p)
	membership.DeclareEnds(p, membership.Casts)
	ticker := p.NewTimer(l.onTick)

	stack.OnUp(p, func(e layers.Bound) { l.start(e, ticker) })
	stack.OnUp(p, func(e level.Limit) { l.proc.supported = e.Level })
	stack.OnUp(p, l.onContacts)
	l.discovery.contacts.FollowAnnouncements(p)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, l.onLinkDown)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(e loopback) { l.onReceive(layers.Receive(e)) })
	stack.OnUp(p, l.onSuspicion)
	stack.OnUp(p, l.onSevered)

	stack.OnDown(p, l.onCredit)
	stack.OnDown(p, l.onCast)
	stack.OnDown(p, l.onSend)
	stack.OnDown(p, l.onHold)
	stack.OnDown(p, l.onCaughtUp)
	stack.OnDown(p, l.onForce)
	stack.OnDown(p, func(view.Forget) {
		stack.Up(p, view.Forgotten{Err: errors.New("a group in memory keeps no record of those who have left it")})
	})
	stack.OnDown(p, l.onShutdown)
	stack.OnDown(p, func(d layers.Datagram) { l.proc.sendDatagram(d.Peer, layers.Passing, d.Msg) })
	return nil
}

// describeMetrics tells the port the bounds of the layer's buffers, and its gauges and counters.
func (l *layer) describeMetrics(p *stack.Port) {
	longestLog := func() int {
		if l.current == nil {
			return 0
		}
		return l.current.casts.longestLog()
	}
	p.Bound("bytes of casts waiting", layers.MaxBacklog, func() int { return l.queue.cost })
	// A wedged process trims nothing from its logs, while a second window may come in.
	p.Bound("bytes kept of one sender", 2*(window+codec.MaxCost), longestLog)
	p.Bound("sightings", maxNeighbours, func() int { return len(l.discovery.neighbours) })

	currentView := func() view.View {
		if l.current == nil {
			return view.View{}
		}
		return l.current.config.View
	}
	lagOf := func(id view.ID) int { return l.current.lags.total(id) }
	l.metrics = membership.Measure(p, &l.reporter, currentView, lagOf)
}

// start runs once the transport has bound its port, when the process learns its own address.
func (l *layer) start(e layers.Bound, ticker *stack.Timer) {
	proc := l.proc
	proc.timeouts = timeouts.From(e.SuspectAfter)
	ticker.Every(proc.timeouts.Tick)
	stack.Up(proc.port, e)

	proc.self = view.Member{Name: cmp.Or(l.name, e.Addr.String()), Addr: e.Addr}
	proc.runID = proc.random()
	proc.reincarnate()
	l.reviewTask.Schedule()
}

// onTick advances every timeout, and repeats the datagrams, which may have been lost.
func (l *layer) onTick() {
	if l.departed {
		return
	}
	l.proc.ticks++
	l.discovery.expire()
	if l.current != nil {
		l.tickFlow()
		l.levels.noteView(l.current.peers)
		l.current.tick(l.proc.ticks, l.witness.as)
	}
	l.sendHellos()
	l.joiner.tick()
	l.reviewTask.Schedule()
}

// review takes whatever step the process's situation calls for. Most handlers only record what
// they learn and schedule a review, so the order of the steps is decided here.
func (l *layer) review() {
	if l.departed {
		return
	}
	if l.current == nil {
		l.seekGroup() // It may bootstrap a group, and so enter a view.
	}
	if l.current != nil {
		l.reportStatus()
		l.answerForce() // A FORCE that has done its work must end here, or coordinate would force again.
		l.shareReport()
		l.callWitnessesIfNeeded()
		l.current.acceptor.answerPrepares()
		l.coordinate() // It may install the next view, or find this process excluded.
	}
	l.reportStatus()
	l.answerForce()
	l.departIfDone()
}
