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
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/transaction"
)

type service struct{ db *graph.DB }

func (s service) NewBatch() server.Batch { return &session{db: s.db} }

func (s service) Contents() server.Contents {
	sum := s.db.Summary()
	return server.Contents{Mode: "certify", Applied: sum.Applied, Digest: sum.Digest, Extra: fmt.Sprintf("nodes=%d edges=%d", sum.Nodes, sum.Edges)}
}

// Refresh waits only for the replica to have joined, since a read is local.
func (s service) Refresh(ctx context.Context) error {
	tx, err := s.db.Begin(ctx, transaction.Snapshot)
	if err == nil {
		tx.Abort()
	}
	return err
}

const (
	// maxGathered bounds the writes that wait for more.
	maxGathered = 1024
	// The wait after a conflict is random, and its bound doubles from firstPause to longestPause.
	firstPause   = 50 * time.Microsecond
	longestPause = 5 * time.Millisecond
)

// A session is one connection's commands for one replica.
type session struct {
	db       *graph.DB
	gathered []command // writes, and perhaps one other command

	tx *graph.Tx
	// unbegun is why a BEGIN has failed. The commands that a client has sent behind it must
	// not take effect one by one, so they fail alike.
	unbegun  error
	strict   bool
	failures int // of the connection, when the transaction began
}

func (s *session) Open() bool { return s.tx != nil || s.unbegun != nil }

func (s *session) Close() {
	if s.tx != nil {
		s.tx.Abort()
	}
	s.tx, s.unbegun = nil, nil
}

func (s *session) Add(words []console.Word) (bool, error) {
	v, known := verbOf(words[0])
	if !known {
		return false, nil
	}
	c, err := parse(v, words[1:])
	if err != nil && v != verbBegin {
		return true, err
	}
	c.wrong = err
	s.gathered = append(s.gathered, c)
	return true, nil
}

// Full has a read answered at once, as its reply may be large.
func (s *session) Full() bool {
	return len(s.gathered) == maxGathered || !s.gathered[len(s.gathered)-1].writes()
}

func (s *session) Run(ctx context.Context, out *console.Replies) {
	rest := s.gathered
	if n := len(rest); !s.Open() {
		if !rest[n-1].writes() {
			n--
		}
		s.autocommit(ctx, rest[:n], out)
		rest = rest[n:]
	}
	for i := range rest {
		answer, err := s.do(ctx, &rest[i], out.Failures())
		reply(out, answer, err)
	}
	clear(s.gathered)
	s.gathered = s.gathered[:0]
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

func (s *session) do(ctx context.Context, c *command, failures int) ([]byte, error) {
	switch {
	case c.verb == verbBegin && s.tx != nil:
		return nil, cmp.Or(s.tx.Err(), errors.New("syntax: a transaction is open already; COMMIT or ABORT it first"))
	case c.wrong != nil:
		s.unbegun = c.wrong
		return nil, s.unbegun
	case c.verb == verbBegin:
		s.tx, s.unbegun = s.db.Begin(ctx, c.level)
		s.strict, s.failures = c.strict, failures
		return nil, s.unbegun
	case c.verb > verbBegin && !s.Open():
		return nil, errors.New("syntax: no transaction is open; BEGIN starts one")
	case c.verb > verbBegin:
		defer s.Close()
		return nil, s.end(ctx, c, failures > s.failures)
	case s.unbegun != nil:
		return nil, fmt.Errorf("%w; this transaction has not begun, so ABORT it", s.unbegun)
	case s.tx != nil:
		return c.do(ctx, s.tx)
	}
	tx, err := s.db.Begin(ctx, transaction.Snapshot) // a read by itself needs no more
	if err != nil {
		return nil, err
	}
	defer tx.Abort()
	return c.do(ctx, tx)
}

func (s *session) end(ctx context.Context, c *command, failed bool) error {
	switch {
	case c.verb == verbAbort:
		return nil
	case s.unbegun != nil:
		return s.unbegun
	case s.strict && failed:
		return cmp.Or(s.tx.Err(), errors.New("range: a command of the transaction has failed, so it has been aborted"))
	}
	return s.tx.Commit(ctx)
}

// autocommit runs writes that arrived together in one transaction, which has the effect of
// one for each. After a conflict it tries fewer at a time, until the deadline.
func (s *session) autocommit(ctx context.Context, writes []command, out *console.Replies) {
	for most, pause := len(writes), firstPause; len(writes) > 0; {
		outcomes, err := s.attempt(ctx, writes[:min(most, len(writes))])
		if errors.Is(err, graph.ErrConflict) && ctx.Err() == nil {
			time.Sleep(rand.N(pause))
			most, pause = (len(outcomes)+1)/2, min(2*pause, longestPause)
			continue
		}
		for _, outcome := range outcomes {
			reply(out, nil, cmp.Or(err, outcome))
		}
		writes, most, pause = writes[len(outcomes):], 2*len(outcomes), firstPause
	}
}

// attempt commits as many of the writes as fit, and returns each one's own error.
func (s *session) attempt(ctx context.Context, writes []command) ([]error, error) {
	outcomes := make([]error, len(writes))
	tx, err := s.db.Begin(ctx, transaction.Serializable)
	if err != nil {
		return outcomes, err
	}
	for i := range writes {
		if _, outcomes[i] = writes[i].do(ctx, tx); i > 0 && errors.Is(outcomes[i], graph.ErrLimit) {
			outcomes = outcomes[:i]
			break
		}
	}
	return outcomes, tx.Commit(ctx)
}

// do returns the answer to a read, as JSON.
func (c *command) do(ctx context.Context, tx *graph.Tx) ([]byte, error) {
	var ids []string
	var err error
	switch first, second := c.names[0], c.names[1]; c.verb {
	case verbNode, verbEdge:
		return nil, tx.Create(c.item)
	case verbSet:
		return nil, tx.Set(first, second, c.value)
	case verbDelete:
		return nil, tx.Delete(first)
	case verbGet:
		it, err := tx.Get(ctx, first)
		if it == nil {
			return []byte("null"), err
		}
		return it.MarshalJSON()
	case verbOut:
		ids, err = tx.Out(ctx, first, second)
	case verbIn:
		ids, err = tx.In(ctx, first, second)
	case verbFind:
		if second == "" {
			ids, err = tx.Find(ctx, first)
		} else {
			ids, err = tx.FindBy(ctx, first, second, c.value)
		}
	default:
		if ids, err = tx.Path(ctx, first, second); ids == nil {
			return []byte("null"), err
		}
	}
	return jsontext.AppendStrings(nil, ids), err
}
