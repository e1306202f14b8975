package certify

import (
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message. The first two are stored in the log of a durable group.
const (
	kindTransaction = iota + 1 // an Update: then a request
	kindCollect                // an Update: then the horizon
	kindOldest                 // a Send: then a position
)

const (
	defaultMaxHistory = 256 << 20
	// keyCost is what a key, or a transaction, counts against that.
	keyCost      = 64
	collectEvery = 200 * time.Millisecond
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

	ledger
	restoring []byte // the start of a snapshot, until the ledger in it is whole
	restored  *ledger
	// unconfirmed has an entry for each update of this process that has been applied.
	unconfirmed queue.Queue[outcome]

	collecting
	commits, aborts *stack.Counter
}

type outcome struct {
	transaction bool
	err         error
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
	if l.cfg.MaxHistory < 0 || l.cfg.MaxHistory > maxMaxHistory {
		return fmt.Errorf("the history is from 1 to %d bytes, not %d", maxMaxHistory, l.cfg.MaxHistory)
	}
	l.port = p
	l.commits = p.NewCounter("commits_total", "Transactions of any member that have passed certification.")
	l.aborts = p.NewCounter("aborts_total", "Transactions of any member that certification has aborted.")
	p.Bound("bytes of history", l.cfg.MaxHistory, func() int { return l.cost })
	stack.OnDown(p, l.onCertify)
	stack.OnUp(p, l.onApply)
	stack.OnUp(p, l.onConfirm)
	stack.OnUp(p, func(e view.Excluded) {
		l.unconfirmed, l.collecting = queue.Queue[outcome]{}, collecting{}
		stack.Up(p, e)
	})
	stack.OnDown(p, l.onSnapshot)
	stack.OnUp(p, func(e totalorder.Restore) {
		if err := l.onRestore(e); err != nil {
			p.Fail(fmt.Errorf("the snapshot's history: %w", err))
		}
	})
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the history outlasts an exclusion
	l.attachCollecting(p)
	return nil
}

func (l *layer) onCertify(e transaction.Certify) {
	msg := stack.NewMessage(appendRequest(e.Sets, e.Update))
	msg.Push(kindTransaction)
	stack.Down(l.port, layers.Update{Msg: msg})
}

var errMalformed = errors.New("another replica sent a malformed update")

func (l *layer) onApply(e layers.Apply) {
	var result outcome
	horizon := l.history.Horizon()
	ok := false
	switch kind, _ := e.Msg.Pop(); kind {
	case kindTransaction:
		result = outcome{true, l.certify(e.Msg.Bytes())}
		ok = !errors.Is(result.err, errMalformed)
	case kindCollect:
		var to uint64
		to, ok = e.Msg.Pop()
		l.forget(min(to, l.history.Position()))
	}
	if !ok {
		l.port.Fail(errMalformed)
		return
	}
	if l.history.Horizon() != horizon {
		stack.Up(l.port, transaction.Collected{Horizon: l.history.Horizon()})
	}
	if e.Own {
		l.unconfirmed.Push(result)
	}
}

// certify reaches the verdict, and acts on it.
func (l *layer) certify(data []byte) error {
	r, err := judge(data, &l.history)
	if err != nil {
		l.aborts.Add(1)
		return err
	}
	l.commits.Add(1)
	l.add(r.changes, len(r.update)+keyCost*(1+len(r.changes)))
	stack.Up(l.port, transaction.Committed{Position: l.history.Position(), Changed: r.changes, Update: r.update})
	for l.cost > l.cfg.MaxHistory {
		l.forget(l.history.Horizon() + 1)
	}
	return nil
}

func (l *layer) onConfirm(e layers.Confirm) {
	for range e.Count {
		if o := l.unconfirmed.Pop(); o.transaction {
			stack.Up(l.port, transaction.Verdict{Err: o.err})
		}
	}
}
