package certify

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message. The first two are stored in the log of a durable group.
const (
	kindTransaction = iota + 1 // an Update that carries a request
	kindCollect                // an Update that carries the new horizon
	kindOldest                 // a Send that carries a position
)

const (
	defaultMaxHistory = 256 << 20
	largestMaxHistory = 1 << 30
	// keyCost is what each key, and each transaction, counts against [Config].MaxHistory.
	keyCost = 64
)

// Config sets up the layer.
type Config struct {
	// MaxHistory bounds the bytes of the updates and keys after the horizon, and so the
	// old versions that the application keeps. It must be the same on all members. The
	// default is 256 MiB.
	MaxHistory int
}

type layer struct {
	cfg  Config
	port *stack.Port

	window    window
	restorer  restorer
	collector collector
	// unconfirmed has an entry for each update of this process that has been applied, and that the
	// propagation layer has not confirmed yet.
	unconfirmed queue.Queue[outcome]

	commits, aborts *stack.Counter
}

// An outcome is what became of one update.
type outcome struct {
	isTransaction bool  // false for a kindCollect
	err           error // why the transaction was aborted, or nil
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	if cfg.MaxHistory == 0 {
		cfg.MaxHistory = defaultMaxHistory
	}
	return &layer{cfg: cfg}
}

func (l *layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "certify",
		Needs:    []stack.Guarantee{layers.Propagation, layers.Views},
		Provides: []stack.Guarantee{transaction.Certification},
		Settings: stack.Settings{{Name: "history", Value: fmt.Sprint(l.cfg.MaxHistory)}},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.cfg.MaxHistory < 0 || l.cfg.MaxHistory > largestMaxHistory {
		return fmt.Errorf("the history is from 1 to %d bytes, not %d", largestMaxHistory, l.cfg.MaxHistory)
	}
	l.port = p
	l.commits = p.NewCounter("commits_total", "Transactions of any member that have passed certification.")
	l.aborts = p.NewCounter("aborts_total", "Transactions of any member that certification has aborted.")
	p.Bound("bytes of history", l.cfg.MaxHistory, func() int { return l.window.cost })
	stack.OnDown(p, l.onCertify)
	stack.OnUp(p, l.onApply)
	stack.OnUp(p, l.onConfirm)
	stack.OnUp(p, l.onExcluded)
	stack.OnDown(p, l.onSnapshot)
	stack.OnUp(p, func(e totalorder.Restore) {
		if err := l.restore(e); err != nil {
			p.Fail(fmt.Errorf("the snapshot's history: %w", err))
		}
	})
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the history outlasts an exclusion
	l.collector.attach(p, &l.window.history)
	return nil
}

func (l *layer) onCertify(e transaction.Certify) {
	msg := stack.NewMessage(appendRequest(e.Sets, e.Update))
	msg.Push(kindTransaction)
	stack.Down(l.port, layers.Update{Msg: msg})
}

var errMalformed = errors.New("another replica sent a malformed update")

func (l *layer) onApply(e layers.Apply) {
	oldHorizon := l.window.history.Horizon()
	result, ok := l.apply(e.Msg)
	if !ok {
		l.port.Fail(errMalformed)
		return
	}
	if horizon := l.window.history.Horizon(); horizon != oldHorizon {
		stack.Up(l.port, transaction.Collected{Horizon: horizon})
	}
	if e.Own {
		l.unconfirmed.Push(result)
	}
}

// apply carries out an update, and reports whether it is well formed.
func (l *layer) apply(msg stack.Message) (result outcome, ok bool) {
	kind, _ := msg.Pop()
	switch kind {
	case kindTransaction:
		err := l.certify(msg.Bytes())
		return outcome{isTransaction: true, err: err}, !errors.Is(err, errMalformed)
	case kindCollect:
		horizon, ok := msg.Pop()
		l.window.forget(min(horizon, l.window.history.Position()))
		return outcome{}, ok
	}
	return outcome{}, false
}

// certify commits a transaction, or returns why it is aborted.
func (l *layer) certify(data []byte) error {
	history := &l.window.history
	r, err := validateRequest(data, history)
	if err != nil {
		l.aborts.Add(1)
		return err
	}
	l.commits.Add(1)
	l.window.add(r.changes, len(r.update)+keyCost*(1+len(r.changes)))
	stack.Up(l.port, transaction.Committed{Position: history.Position(), Changed: r.changes, Update: r.update})
	l.window.shrinkTo(l.cfg.MaxHistory)
	return nil
}

func (l *layer) onConfirm(e layers.Confirm) {
	for range e.Count {
		o := l.unconfirmed.Pop()
		if o.isTransaction {
			stack.Up(l.port, transaction.Verdict{Err: o.err})
		}
	}
}

func (l *layer) onExcluded(e view.Excluded) {
	l.unconfirmed = queue.Queue[outcome]{}
	l.collector.reset()
	stack.Up(l.port, e)
}

// onSnapshot puts the window in front of the application's state. The two match only if the
// application has not held the event back.
func (l *layer) onSnapshot(s totalorder.Snapshot) {
	encoded := l.window.encode()
	s.State = withPrefix(encoded, s.State)
	if s.Size > 0 {
		s.Size += int64(len(encoded))
	}
	stack.Down(l.port, s)
}

// restore takes the window off the front of a snapshot, and passes the rest up.
func (l *layer) restore(e totalorder.Restore) error {
	if e.First {
		l.restorer = restorer{}
	}
	// For the application, the first piece is the one that completes the window.
	e.First = l.restorer.window == nil
	if l.restorer.window == nil {
		rest, err := l.restorer.write(e.Data)
		if err != nil {
			return err
		}
		if l.restorer.window == nil && !e.Last {
			return nil
		}
		e.Data = rest
	}
	if e.Last {
		restored := l.restorer.window
		if restored == nil || restored.cost > l.cfg.MaxHistory {
			return errDamaged
		}
		l.window = *restored
		l.restorer = restorer{}
	}
	stack.Up(l.port, e)
	return nil
}
