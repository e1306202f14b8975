package freshness

import (
	"errors"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Config is this replica's strategy, which says when it applies updates that no reader has called
// for. The fields can be combined, and replicas may differ. With the zero value, the replica applies
// updates only on demand.
type Config struct {
	ASAP  bool             // apply them as they arrive
	Every time.Duration    // apply them periodically
	Idle  time.Duration    // apply them while there has been no read for this long
	Keep  layers.Staleness // apply as many as keep all keys within this bound
	// Wait makes a reader wait for the strategy, for up to five seconds. Without it, a reader has
	// the updates that it needs applied on demand, which is never slower.
	Wait bool
}

// MaxPending bounds the parts that a replica holds back. They are counted from the oldest pending
// part on, so later parts that have been applied count too.
const MaxPending = 1 << 17

const maxPendingBytes = 32 << 20

// recheckEvery is how often the readers that wait are checked while the strategy applies nothing.
const recheckEvery = 50 * time.Millisecond

var errMalformed = errors.New("the master has sent a malformed update")

type layer struct {
	cfg    Config
	port   *stack.Port
	began  time.Time
	worker *stack.Task  // runs work
	alarm  *stack.Timer // schedules worker

	self       view.ID
	isMaster   bool
	hasJoiners bool

	clock    masterClock
	backlog  backlog
	readers  readers
	strategy strategy

	recheckedAt time.Duration // when the readers that wait were last checked
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "freshness",
		Needs:    []stack.Guarantee{layers.OneMaster, layers.FreshReads, layers.ViewSynchrony},
		Provides: []stack.Guarantee{layers.Freshness},
	}
}

func (c *Config) check() error {
	switch {
	case c.Every < 0 || c.Idle < 0 || c.Keep.Check() != nil:
		return errors.New("a strategy's periods and bounds cannot be negative")
	case *c == Config{Wait: true}:
		return errors.New("readers need a strategy to wait for")
	}
	return nil
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.check(); err != nil {
		return err
	}
	l.port = p
	l.worker = p.NewTask(l.work)
	l.alarm = p.NewTimer(l.worker.Schedule)
	l.backlog.port = p
	l.backlog.applied = p.NewCounter("refreshes_total", "Updates that were held back, and have been applied.")
	l.readers = readers{port: p, backlog: &l.backlog, worker: l.worker, waitForStrategy: l.cfg.Wait}
	l.strategy = strategy{cfg: l.cfg}
	p.Bound("pending updates", MaxPending, l.backlog.graph.order.Len)

	stack.OnDown(p, l.onUpdate)
	stack.OnDown(p, l.onQuery)
	stack.OnDown(p, l.onDemand)
	codec.PassSends(p)
	stack.OnUp(p, l.onApply)
	stack.OnUp(p, func(e layers.Readable) { l.readers.onReadable(e, l.now()) })
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onMastery)
	stack.OnUp(p, l.onExcluded)

	period := p.NewTimer(l.onPeriod)
	p.OnStart(func() error {
		l.began = p.Now().Add(-time.Nanosecond) // so that now is never zero
		if l.cfg.Every > 0 {
			period.Every(l.cfg.Every)
		}
		stack.Up(p, view.Figure{Name: "pending"})
		return nil
	})
	return nil
}

// now returns the time since the layer started.
func (l *layer) now() time.Duration { return l.port.Now().Sub(l.began) }

func (l *layer) onInstalled(e view.Installed) {
	l.self = e.Self.ID
	l.hasJoiners = len(e.View.Joiners) > 0
	if l.hasJoiners {
		l.applyAll()
	}
	stack.Up(l.port, e)
}

func (l *layer) onMastery(m layers.Mastery) {
	if m.Master.ID != l.clock.master {
		l.clock = masterClock{master: m.Master.ID}
	}
	l.isMaster = m.Own
	if l.isMaster {
		l.applyAll()
	}
	l.pingMaster()
	stack.Up(l.port, m)
}

func (l *layer) onExcluded(e view.Excluded) {
	l.applyAll() // a FORCE may go on from this state
	l.isMaster = false
	l.clock.master = 0
	l.readers.onExcluded()
	l.worker.Schedule()
	stack.Up(l.port, e)
}

// onUpdate runs on the master, and adds what the replicas need to hold the update back.
func (l *layer) onUpdate(u layers.Update) {
	declarations := appendDeclarations(nil, u.Parts)
	msg := stack.NewMessage(u.Msg.AppendTo(declarations))
	codec.Push(&msg, uint64(l.self), uint64(l.now()), uint64(len(declarations)))
	stack.Down(l.port, layers.Update{Msg: msg})
}

func (l *layer) onApply(e layers.Apply) {
	var master, stamp, declarationsSize uint64
	ok := codec.Pop(&e.Msg, &master, &stamp, &declarationsSize)
	if !ok || declarationsSize > uint64(e.Msg.Len()) {
		l.port.Fail(errMalformed)
		return
	}
	body := e.Msg.Bytes()
	declarations, data := body[:declarationsSize], body[declarationsSize:]
	if !l.mayHoldBack() || len(declarations) == 0 {
		l.applyAll()
		stack.Up(l.port, layers.Apply{Msg: stack.NewMessage(data), Own: e.Own})
		return
	}
	l.pingMaster()
	parts, ok := splitParts(declarations, data)
	if !ok {
		l.port.Fail(errMalformed)
		return
	}
	l.holdBack(parts, view.ID(master), time.Duration(stamp))
}

func (l *layer) mayHoldBack() bool { return !l.cfg.ASAP && !l.isMaster && !l.hasJoiners }

func (l *layer) holdBack(parts []*update, master view.ID, stamp time.Duration) {
	sentAt := l.clock.localTime(master, stamp, l.now())
	for _, u := range parts {
		u.master = master
		u.stamp = stamp
		l.backlog.graph.add(u, sentAt)
		l.strategy.enforceBounds(&l.backlog, u)
	}
	l.worker.Schedule()
}

func (l *layer) applyAll() {
	for u := l.backlog.graph.oldest(); u != nil; u = l.backlog.graph.oldest() {
		l.backlog.apply(u)
		l.worker.Schedule()
	}
}

func (l *layer) onQuery(q layers.Query) {
	l.strategy.lastRead = l.now()
	stack.Up(l.port, layers.Readable{Ticket: q.Ticket})
}

func (l *layer) onDemand(d layers.Demand) {
	now := l.now()
	if !d.Quote {
		l.strategy.lastRead = now
	}
	l.readers.onDemand(d, now)
}

func (l *layer) onPeriod() {
	l.strategy.dueUpTo = l.backlog.graph.lastSerial
	l.worker.Schedule()
}

// work runs one step of the strategy, answers the readers that this has satisfied, and sets the
// alarm for the next time.
func (l *layer) work() {
	now := l.now()
	step := l.strategy.applyDue(&l.backlog, now)
	if step.moreDue {
		l.worker.Schedule()
	}
	mayBeSatisfied := step.applied > 0 || l.backlog.graph.pending == 0
	if mayBeSatisfied || now-l.recheckedAt >= recheckEvery {
		l.recheckedAt = now
		l.readers.serveWaiting(now)
	}
	wait := step.nextDue
	dueBeforeRecheck := wait > 0 && wait <= recheckEvery
	if len(l.readers.waiting) > 0 && !dueBeforeRecheck {
		wait = recheckEvery
	}
	if wait > 0 {
		l.alarm.After(wait)
	}
	l.backlog.report()
}

// pingMaster reads the master's clock, unless that has been done lately.
func (l *layer) pingMaster() {
	if l.isMaster {
		return
	}
	now := l.now()
	if l.clock.pingDue(now) {
		l.clock.pingedAt = now
		stack.Down(l.port, layers.Send{To: l.clock.master, Msg: codec.Header(kindPing, uint64(now))})
	}
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	switch {
	case ok && kind == layers.Passing:
		stack.Up(l.port, r)
	case kind == kindPing:
		l.onPing(r.From, r.Msg)
	case kind == kindPong && r.From == l.clock.master:
		l.onPong(r.Msg)
	}
}

func (l *layer) onPing(from view.ID, msg stack.Message) {
	pingedAt, ok := msg.Pop()
	if ok {
		stack.Down(l.port, layers.Send{To: from, Msg: codec.Header(kindPong, pingedAt, uint64(l.now()))})
	}
}

func (l *layer) onPong(msg stack.Message) {
	var pingedAt, masterTime uint64
	if !codec.Pop(&msg, &pingedAt, &masterTime) {
		return
	}
	wasKnown := l.clock.known
	l.clock.calibrate(time.Duration(pingedAt), time.Duration(masterTime))
	if !wasKnown {
		l.backlog.graph.redate(&l.clock, l.now())
	}
}
