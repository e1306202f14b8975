package vsync

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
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

type layer struct {
	cfg      Config
	port     *stack.Port
	profile  stack.Settings
	self     view.Member
	timeouts timeouts.Timeouts
	ticks    int
	review   *stack.Task // runs reconsider
	acker    *stack.Task // runs settleAcks

	cur  *epoch // nil while outside any view
	vote vote

	// Casts that wait for room in the window or for the next view.
	backlog     queue.Queue[layers.Cast]
	backlogCost int
	owed        int // those of them that are not bound to a view, which a leaver sends first
	congested   bool
	holds       membership.Holds

	caughtUp bool
	forcing  bool
	leaving  bool
	departed bool // the Shutdown has been passed on

	// stateOf is how far this process's state went when it was last excluded with one, or nil.
	stateOf *stateMark
	ahead   processAhead

	supported int // the highest feature level
	older     level.Older

	neighbours neighbours
	outside    outside
	reporter   membership.Reporter
	metrics    membership.Metrics
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg, supported: level.Latest} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "vsync",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery},
		Provides: []stack.Guarantee{layers.Membership, layers.Views, layers.ViewSynchrony},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.cfg.Name != "" {
		if err := view.CheckName(l.cfg.Name); err != nil {
			return err
		}
	}
	if l.cfg.Expect < 0 || l.cfg.Expect > view.MaxMembers {
		return fmt.Errorf("cannot expect %d members: a group has 1 to %d", l.cfg.Expect, view.MaxMembers)
	}
	l.port, l.profile = p, p.Profile()
	l.acker, l.review = p.NewTask(l.settleAcks), p.NewTask(l.reconsider)
	p.Bound("bytes of casts waiting", layers.MaxBacklog, func() int { return l.backlogCost })
	// A wedged process trims nothing, while a second window may come in.
	p.Bound("bytes kept of one sender", 2*(window+codec.MaxCost), l.longestLog)
	p.Bound("sightings", maxSightings, func() int { return len(l.neighbours.sightings) })
	l.measure(p)
	timer := p.NewTimer(l.onTick)
	stack.OnUp(p, func(e layers.Bound) {
		l.timeouts = timeouts.From(e.SuspectAfter)
		timer.Every(l.timeouts.Tick)
		stack.Up(p, e)
		l.self = view.Member{Name: l.cfg.Name, Addr: e.Addr}
		if l.self.Name == "" {
			l.self.Name = e.Addr.String()
		}
		l.neighbours.process = l.random()
		l.reincarnate()
		l.review.Schedule()
	})
	stack.OnUp(p, func(e level.Limit) { l.supported = e.Level })
	stack.OnUp(p, l.onContacts)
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
	stack.OnDown(p, func(d layers.Datagram) {
		d.Msg.Push(layers.Passing)
		stack.Down(p, d)
	})
	return nil
}

// random returns a number that is not zero.
func (l *layer) random() uint64 { return max(l.port.Rand().Uint64(), 1) }

func (l *layer) onTick() {
	if l.departed {
		return
	}
	l.ticks++
	l.forgetSightings()
	if l.cur != nil {
		l.watchProgress()
		l.shareLags()
		l.noteReleasesInView()
		l.watchWitnesses()
		l.watchView()
	}
	l.greetAround()
	l.outside.asked = false
	l.review.Schedule()
}

// reconsider takes whatever step the process's situation calls for. Handlers
// only record what they learn and schedule it.
func (l *layer) reconsider() {
	if l.departed {
		return
	}
	if l.cur == nil {
		l.seekGroup()
	}
	if l.cur != nil {
		l.reportStatus()
		l.settleForce() // before it can force a second time
		l.shareStanding()
		l.callForHelp()
		l.answerDeferred()
		l.coordinate()
	}
	l.reportStatus()
	l.settleForce()
	l.departIfDone()
}

func (l *layer) onSend(e layers.Send) {
	switch {
	case l.cur == nil:
	case e.To == l.self.ID:
		stack.Up(l.port, layers.Receive{From: e.To, Msg: e.Msg})
	default:
		e.Msg.Push(layers.Passing)
		stack.Down(l.port, e)
	}
}

// loopback is a message to this process itself. It goes by way of the bottom of
// the stack, so that no handler runs inside another.
type loopback layers.Receive

// send sends one of this layer's messages within the current view.
func (l *layer) send(to *peer, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(l.cur.View.Group), l.cur.View.Number)
	if to == l.cur.me {
		stack.EchoDown(l.port, loopback{From: to.ID, Msg: msg})
		return
	}
	stack.Down(l.port, layers.Send{To: to.ID, Msg: msg})
}

func (l *layer) onReceive(e layers.Receive) {
	var from *peer
	if l.cur != nil {
		from = l.cur.byID[e.From]
	}
	kind, ok := e.Msg.Pop()
	if ok && kind == layers.Passing {
		if from != nil {
			stack.Up(l.port, e)
		}
		return
	}
	var group, number uint64
	if !ok || l.departed || !codec.Pop(&e.Msg, &group, &number) {
		return
	}
	switch {
	case kind == kindInstall && l.cur == nil:
		handle(l, e.From, e.Msg, func(_ view.ID, c charter) { l.admit(c) })
	case kind == kindInstall:
		// The first to bring it may be a joiner that it admits.
		if view.GroupID(group) == l.cur.View.Group && number == l.cur.View.Number {
			handle(l, e.From, e.Msg, func(_ view.ID, c charter) { l.install(c) })
		}
	case from == nil || number < l.cur.View.Number:
	case number > l.cur.View.Number || view.GroupID(group) != l.cur.View.Group:
		// A FORCE has raced a view change, and the sender took the other way.
		from.estranged = true
		l.review.Schedule()
	default:
		l.dispatch(from, kind, e.Msg)
	}
}

func (l *layer) dispatch(from *peer, kind uint64, msg stack.Message) {
	switch kind {
	case kindCast:
		l.onData(from, msg)
	case kindAck:
		l.onAck(from, msg)
	case kindMarks:
		l.onMarks(from, &msg)
	case kindRelay:
		l.onRelay(msg)
	case kindStanding:
		handle(l, from, msg, l.onStanding)
	case kindLags:
		handle(l, from, msg, l.onLags)
	case kindPrepare:
		handle(l, from, msg, func(from *peer, p prepare) { from.deferred = &p; l.answerDeferred() })
	case kindReport:
		handle(l, from, msg, l.onReport)
	case kindFlush:
		handle(l, from, msg, l.onFlush)
	case kindFlushed:
		handle(l, from, msg, func(from *peer, b ballot) { l.onVote(from, b, flushing) })
	case kindAccept:
		handle(l, from, msg, l.onAccept)
	case kindAccepted:
		handle(l, from, msg, func(from *peer, b ballot) { l.onVote(from, b, accepting) })
	case kindOutbid:
		handle(l, from, msg, l.onOutbid)
	}
}

// handle decodes a control message and gives it to its handler.
func handle[From, M any](l *layer, from From, msg stack.Message, handler func(From, M)) {
	m, err := codec.Decode[M](msg)
	if err != nil {
		l.port.Log().Debug("dropped a message", "err", err)
		return
	}
	handler(from, m)
	l.review.Schedule()
}
