package freshness

import (
	"errors"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Config is this replica's strategy: when it applies updates that no reader has called for.
// Strategies add up, and replicas may differ. The zero value is on demand alone.
type Config struct {
	ASAP  bool             // as they arrive
	Every time.Duration    // periodically
	Idle  time.Duration    // while there has been no read for this long
	Keep  layers.Staleness // so that all keys stay within this bound
	// Wait has a reader wait for the strategy, for up to five seconds. Without it the strategy
	// is a hybrid with on demand, which is never slower.
	Wait bool
}

// MaxPending bounds the parts that a replica holds back, from the oldest that is pending on.
const MaxPending = 1 << 17

const maxPendingBytes = 32 << 20

// Kinds of Send. An update has the master, its time, and the length of its declarations in front.
const (
	kindPing = iota + 1 // then the replica's time
	kindPong            // then the same, and the master's
)

var errMalformed = errors.New("the master has sent a malformed update")

type layer struct {
	cfg   Config
	port  *stack.Port
	began time.Time
	self  view.ID

	mastery layers.Mastery
	joiners bool
	held    ledger
	masterClock
	readers
	strategy

	shown   int // pending, as last reported
	applied *stack.Counter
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
	l.port, l.worker = p, p.NewTask(l.work)
	l.alarm = p.NewTimer(l.worker.Schedule)
	stack.OnDown(p, func(u layers.Update) { stack.Down(p, layers.Update{Msg: l.wrap(u)}) })
	stack.OnDown(p, func(q layers.Query) {
		l.lastRead = l.now()
		stack.Up(p, layers.Readable{Ticket: q.Ticket})
	})
	stack.OnDown(p, l.onDemand)
	codec.PassSends(p)
	stack.OnUp(p, l.onApply)
	stack.OnUp(p, l.onReadable)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(e view.Installed) {
		if l.self, l.joiners = e.Self.ID, len(e.View.Joiners) > 0; l.joiners {
			l.applyAll()
		}
		stack.Up(p, e)
	})
	stack.OnUp(p, l.onMastery)
	stack.OnUp(p, func(e view.Excluded) {
		l.applyAll() // a FORCE may go on from this state
		l.mastery, l.knownAsOf = layers.Mastery{}, 0
		l.refuseReady()
		l.worker.Schedule()
		stack.Up(p, e)
	})
	l.applied = p.NewCounter("refreshes_total", "Updates that were held back, and have been applied.")
	p.Bound("pending updates", MaxPending, l.held.order.Len)
	period := p.NewTimer(func() {
		l.due = l.held.serial
		l.worker.Schedule()
	})
	p.OnStart(func() error {
		if l.began = p.Now().Add(-1); l.cfg.Every > 0 {
			period.Every(l.cfg.Every)
		}
		stack.Up(p, view.Figure{Name: "pending"})
		return nil
	})
	return nil
}

// now is above zero, which stands for long ago.
func (l *layer) now() time.Duration { return l.port.Now().Sub(l.began) }

func (l *layer) onMastery(m layers.Mastery) {
	if m.Master.ID != l.mastery.Master.ID {
		l.masterClock = masterClock{}
	}
	if l.mastery = m; m.Own {
		l.applyAll()
	}
	l.readClock()
	stack.Up(l.port, m)
}

func (l *layer) wrap(u layers.Update) stack.Message {
	declarations := appendParts(nil, u.Parts)
	msg := stack.NewMessage(u.Msg.AppendTo(declarations))
	codec.Push(&msg, uint64(l.self), uint64(l.now()), uint64(len(declarations)))
	return msg
}

func (l *layer) onApply(e layers.Apply) {
	var master, stamp, size uint64
	if !codec.Pop(&e.Msg, &master, &stamp, &size) || size > uint64(e.Msg.Len()) {
		l.port.Fail(errMalformed)
		return
	}
	declarations, data := e.Msg.Bytes()[:size], e.Msg.Bytes()[size:]
	if l.cfg.ASAP || l.mastery.Own || l.joiners || size == 0 {
		l.applyAll()
		stack.Up(l.port, layers.Apply{Msg: stack.NewMessage(data), Own: e.Own})
		return
	}
	l.readClock()
	parts, ok := readParts(declarations, data)
	if !ok {
		l.port.Fail(errMalformed)
		return
	}
	born := l.localTime(view.ID(master), time.Duration(stamp))
	for _, u := range parts {
		u.master, u.stamp = view.ID(master), time.Duration(stamp)
		l.held.add(u, born)
		l.keep(u)
	}
	l.worker.Schedule()
}

func (l *layer) apply(updates ...*update) {
	for _, u := range updates {
		stack.Up(l.port, layers.Apply{Msg: stack.NewMessage(u.data)})
		l.held.remove(u)
	}
	l.applied.Add(uint64(len(updates)))
}

func (l *layer) applyAll() {
	for u := l.held.oldest(); u != nil; u = l.held.oldest() {
		l.apply(u)
		l.worker.Schedule()
	}
}
