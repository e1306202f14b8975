package server

import (
	"context"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	// MaxQueued bounds the commands of a transaction, and maxQueuedBytes their words.
	MaxQueued      = 4096
	maxQueuedBytes = 1 << 20
	// queuedOverhead is what a queued command takes besides its words, at most.
	queuedOverhead = 256
)

var errLongTransaction = fmt.Errorf("limit: a transaction has at most %d commands and %d bytes",
	MaxQueued, maxQueuedBytes)

// A multi is the state of a session between MULTI and EXEC or DISCARD. Whatever goes wrong, it lasts until
// then, so that the commands which a client has sent behind a MULTI never run one by one.
type multi struct {
	target int // the index of its replica
	tx     Transaction
	// queued has an entry for each command: nil if tx has the command, and otherwise a function that
	// writes its reply, which needs no replica.
	queued []func()
	bytes  int // of the commands' words
	// refusal is why no command can be queued any more, or nil.
	refusal error
	// failures is how many errors the session had been sent at the MULTI. A further error aborts the
	// transaction.
	failures int
}

// beginMulti is MULTI. routeErr is the error, if any, of finding the replica.
func (s *session) beginMulti(target int, args []console.Word, routeErr error, out *console.Replies) {
	m := &multi{target: target, failures: out.Failures()}
	s.multi = m
	out.Queuing = true
	switch {
	case routeErr != nil:
		m.refusal = routeErr
	case len(args) > 0:
		m.refusal = errors.New("syntax: MULTI takes no arguments; DISCARD this one")
	case s.targets[target].inTransaction():
		m.refusal = errors.New("syntax: MULTI cannot be used inside BEGIN; DISCARD it")
	}
	if m.refusal != nil {
		out.Error(m.refusal)
		return
	}
	if why := s.host.app.NoTransactions; why != "" {
		// Redis clients expect a MULTI to succeed, and read the errors that follow it.
		m.refusal = fmt.Errorf("syntax: MULTI is refused, and none of its commands is applied, because %s. "+
			"Pipeline them without it, as with pipeline(transaction=False) in redis-py or Pipeline in go-redis", why)
	} else {
		m.tx = s.host.replica(target).service.(Transactor).NewTransaction()
	}
	out.Text("OK")
}

// handleInMulti takes any command but QUIT while a multi is open.
func (s *session) handleInMulti(ctx context.Context, words []console.Word, out *console.Replies) {
	m := s.multi
	var routeErr error
	if len(words) > 1 && isReplicaName(words[0]) {
		routeErr = s.checkMultiTarget(words[0][1:])
		words = words[1:]
	}
	hasNoArgs := len(words) == 1
	switch {
	case hasNoArgs && words[0].Is("DISCARD"):
		s.endMulti(out)
		out.Text("OK")
	case routeErr != nil && m.refusal == nil:
		out.Error(routeErr)
	case hasNoArgs && words[0].Is("EXEC"):
		s.withTimeout(ctx, out, func(ctx context.Context) { m.exec(ctx, out) })
		s.endMulti(out)
	case words[0].Is("MULTI"):
		m.failures++ // as in Redis, this error does not abort the transaction
		out.Errorf("syntax: MULTI calls can not be nested")
	default:
		if err := m.enqueue(ctx, words, out); err != nil {
			out.Error(err)
		} else {
			out.Text("QUEUED")
		}
	}
}

// checkMultiTarget refuses the name of any replica but that of the open multi.
func (s *session) checkMultiTarget(name console.Word) error {
	target, err := s.host.find(name)
	if err != nil {
		return err
	}
	if target != s.multi.target {
		return errors.New("syntax: a transaction's commands all go to the replica of its MULTI")
	}
	return nil
}

func (s *session) endMulti(out *console.Replies) {
	s.multi = nil
	out.Queuing = false
	out.Queued.Set(0)
	out.Results.Set(0)
}

func (m *multi) enqueue(ctx context.Context, words []console.Word, out *console.Replies) error {
	if m.refusal != nil {
		return m.refusal
	}
	for _, w := range words {
		m.bytes += len(w)
	}
	if len(m.queued) == MaxQueued || m.bytes > maxQueuedBytes {
		m.refuse(errLongTransaction, out)
		return m.refusal
	}
	if err := out.Queued.Need(ctx, m.bytes+queuedOverhead*(len(m.queued)+1)); err != nil {
		return fmt.Errorf("unavailable: %w", err)
	}
	known, err := m.tx.Add(words)
	var reply func()
	if !known {
		reply, err = localReply(words, out)
	}
	if err == nil {
		m.queued = append(m.queued, reply)
	}
	return err
}

// localReply returns the reply to a command that has no effect, and so can be part of any transaction.
func localReply(words []console.Word, out *console.Replies) (func(), error) {
	verb, args := words[0], words[1:]
	switch {
	case verb.Is("PING") && len(args) == 0:
		return func() { out.Text("PONG") }, nil
	case len(args) == 1 && (verb.Is("PING") || verb.Is("ECHO")):
		text := string(args[0])
		return func() { out.Bytes(text) }, nil
	case verb.Is("SELECT") && len(args) == 1 && string(args[0]) == "0":
		return func() { out.Text("OK") }, nil
	}
	return nil, fmt.Errorf("syntax: unknown command %s, or one that cannot be part of a transaction", words[0].Quoted())
}

// refuse drops what is queued, and makes the commands that follow fail.
func (m *multi) refuse(why error, out *console.Replies) {
	m.refusal = why
	m.tx, m.queued = nil, nil
	out.Queued.Set(0)
}

// exec is EXEC.
func (m *multi) exec(ctx context.Context, out *console.Replies) {
	const aborted = "EXECABORT Transaction discarded because of"
	if m.refusal != nil {
		out.RedisError(aborted + ": " + m.refusal.Error())
		return
	}
	if out.Failures() > m.failures {
		out.RedisError(aborted + " previous errors.")
		return
	}
	reply, err := m.tx.Run(ctx, out)
	if errors.Is(err, outcome.ErrUnknown) {
		out.Error(err)
		return
	}
	if err != nil {
		out.RedisError(aborted + ": " + err.Error())
		return
	}
	applied := 0
	out.Array(len(m.queued), func(i int) {
		if m.queued[i] != nil {
			m.queued[i]()
			return
		}
		reply(applied)
		applied++
	})
}
