package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/transaction"
)

const (
	// maxGathered bounds the writes that wait for more.
	maxGathered = 1024
	// The wait after a conflict is random, and its bound doubles from firstPause to longestPause.
	firstPause   = 50 * time.Microsecond
	longestPause = 5 * time.Millisecond
)

// A batch is one connection's commands for one replica, with its open transaction.
type batch struct {
	db       *graph.DB
	gathered []command // writes, and perhaps one other command after them

	tx *graph.Tx // nil outside a transaction
	// beginErr is why a BEGIN has failed. The commands that a client has sent behind it must
	// not take effect one by one, so they fail alike.
	beginErr        error
	strict          bool
	failuresAtBegin int // how many errors the connection had been sent by then
}

func (b *batch) Open() bool { return b.tx != nil || b.beginErr != nil }

func (b *batch) Close() {
	if b.tx != nil {
		b.tx.Abort()
	}
	b.tx = nil
	b.beginErr = nil
}

func (b *batch) Add(words []console.Word) (bool, error) {
	v, known := verbOf(words[0])
	if !known {
		return false, nil
	}
	c, err := parse(v, words[1:])
	if err != nil && v != verbBegin {
		return true, err
	}
	c.parseErr = err
	b.gathered = append(b.gathered, c)
	return true, nil
}

// Full is true after anything but a write. A read is thus answered at once, since its reply may be large.
func (b *batch) Full() bool {
	return len(b.gathered) == maxGathered || !b.gathered[len(b.gathered)-1].writes()
}

func (b *batch) Run(ctx context.Context, out *console.Replies) {
	rest := b.gathered
	if !b.Open() {
		writes := len(rest)
		if !rest[writes-1].writes() {
			writes--
		}
		b.autocommit(ctx, rest[:writes], out)
		rest = rest[writes:]
	}
	for i := range rest {
		answer, err := b.do(ctx, &rest[i], out.Failures())
		reply(out, answer, err)
	}
	clear(b.gathered)
	b.gathered = b.gathered[:0]
}

func reply(out *console.Replies, answer []byte, err error) {
	switch {
	case err != nil:
		out.Error(err)
	case answer == nil:
		out.Text("OK")
	default:
		out.Bytes(string(answer))
	}
}

// do carries out one command, inside the open transaction if there is one. failures is how many errors
// the connection has been sent so far.
func (b *batch) do(ctx context.Context, c *command, failures int) ([]byte, error) {
	switch {
	case c.verb == verbBegin && b.tx != nil:
		return nil, cmp.Or(b.tx.Err(), errors.New("syntax: a transaction is open already; COMMIT or ABORT it first"))
	case c.parseErr != nil:
		b.beginErr = c.parseErr
		return nil, b.beginErr
	case c.verb == verbBegin:
		b.tx, b.beginErr = b.db.Begin(ctx, c.level)
		b.strict = c.strict
		b.failuresAtBegin = failures
		return nil, b.beginErr
	case c.endsTransaction() && !b.Open():
		return nil, errors.New("syntax: no transaction is open; BEGIN starts one")
	case c.endsTransaction():
		defer b.Close()
		return nil, b.end(ctx, c, failures > b.failuresAtBegin)
	case b.beginErr != nil:
		return nil, fmt.Errorf("%w; this transaction has not begun, so ABORT it", b.beginErr)
	case b.tx != nil:
		return c.do(ctx, b.tx)
	}
	tx, err := b.db.Begin(ctx, transaction.Snapshot) // a read by itself needs no more
	if err != nil {
		return nil, err
	}
	defer tx.Abort()
	return c.do(ctx, tx)
}

// end is COMMIT or ABORT. failed says whether a command of the transaction has failed.
func (b *batch) end(ctx context.Context, c *command, failed bool) error {
	switch {
	case c.verb == verbAbort:
		return nil
	case b.beginErr != nil:
		return b.beginErr
	case b.strict && failed:
		return cmp.Or(b.tx.Err(), errors.New("range: a command of the transaction has failed, so it has been aborted"))
	}
	return b.tx.Commit(ctx)
}

// autocommit runs writes that arrived together in one transaction, which has the effect of
// one for each. After a conflict it tries fewer at a time, until the deadline.
func (b *batch) autocommit(ctx context.Context, writes []command, out *console.Replies) {
	most := len(writes)
	pause := firstPause
	for len(writes) > 0 {
		outcomes, err := b.attempt(ctx, writes[:min(most, len(writes))])
		if errors.Is(err, graph.ErrConflict) && ctx.Err() == nil {
			time.Sleep(rand.N(pause))
			most = (len(outcomes) + 1) / 2
			pause = min(2*pause, longestPause)
			continue
		}
		for _, outcome := range outcomes {
			reply(out, nil, cmp.Or(err, outcome))
		}
		writes = writes[len(outcomes):]
		most = 2 * len(outcomes)
		pause = firstPause
	}
}

// attempt commits as many of the writes as fit, and returns each one's own error.
func (b *batch) attempt(ctx context.Context, writes []command) ([]error, error) {
	outcomes := make([]error, len(writes))
	tx, err := b.db.Begin(ctx, transaction.Serializable)
	if err != nil {
		return outcomes, err
	}
	for i := range writes {
		_, outcomes[i] = writes[i].do(ctx, tx)
		if i > 0 && errors.Is(outcomes[i], graph.ErrLimit) { // this write is left for the next transaction
			outcomes = outcomes[:i]
			break
		}
	}
	return outcomes, tx.Commit(ctx)
}
