package server

import (
	"context"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/cmd/internal/console"
)

// A session is one console or connection. It batches the application's commands
// for as long as they go to one replica.
type session struct {
	host *host
	// targets has an entry for each of the host's replicas, by the same index.
	targets []target
	// defaultTarget is where commands go that name no replica.
	defaultTarget int

	batch     Batch // the batch that was used last
	unflushed bool  // that batch holds commands that have not run

	multi  *multi // nil outside MULTI
	backup backupSender
	// endedInTransaction is set if the session was closed with a transaction open.
	endedInTransaction bool
}

// A target is a replica, and the session's batch for it. While that batch has a transaction open, the
// target keeps its replica, even if that has been killed and another has started under its name.
type target struct {
	replica *replica
	batch   Batch
}

func (t target) inTransaction() bool { return t.batch != nil && t.batch.Open() }

func (h *host) newSession() *session {
	return &session{
		host:    h,
		targets: make([]target, len(h.replicas)),
		backup:  backupSender{appName: h.app.Name},
	}
}

// Dialect implements [console.Session].
func (s *session) Dialect() console.Dialect { return s.host.app.Dialect }

// Shrink implements [console.Session].
func (s *session) Shrink(out *console.Replies) {
	if s.multi != nil && out.Queued.Size() >= console.SmallQueue {
		s.multi.refuse(console.ErrStalled, out)
	}
	for i, t := range s.targets {
		if !t.inTransaction() {
			s.targets[i] = target{}
		}
	}
	s.batch = nil
}

// Close implements [console.Session].
func (s *session) Close() {
	s.backup.close()
	s.endedInTransaction = s.multi != nil || slices.ContainsFunc(s.targets, target.inTransaction)
	for _, t := range s.targets {
		if t.batch != nil {
			t.batch.Close()
		}
	}
}

// Handle implements [console.Session].
func (s *session) Handle(ctx context.Context, words []console.Word, out *console.Replies) {
	if s.multi != nil && !words[0].Is("QUIT") && !words[0].Is("SAIR") {
		s.handleInMulti(ctx, words, out)
		return
	}
	i, words, err := s.route(words)
	r := s.host.replica(i)
	if err == nil && r.isPlaceholder() && !placeholderAnswers(words[0]) {
		s.Flush(ctx, out)
		r, err = s.awaitStart(ctx, out)
	}
	if words[0].Is("MULTI") { // it opens even after an error; see multi
		s.Flush(ctx, out)
		s.beginMulti(i, words[1:], err, out)
		return
	}
	if err == nil {
		err = s.dispatch(ctx, i, r, words, out)
	}
	if err != nil {
		s.Flush(ctx, out)
		out.Error(err)
	}
}

// dispatch gives a command for r, the replica of target i, to the first that knows it: the application,
// the replies for Redis clients, or the group's commands.
func (s *session) dispatch(ctx context.Context, i int, r *replica, words []console.Word, out *console.Replies) error {
	s.selectBatch(ctx, i, r, out)
	known, err := s.batch.Add(words)
	if err != nil {
		return err
	}
	if known {
		s.unflushed = true
		if s.batch.Full() {
			s.Flush(ctx, out)
		}
		return nil
	}
	s.Flush(ctx, out)
	answered := s.host.answerRedisCommand(r, words, out)
	if answered {
		return nil
	}
	return s.groupCommand(ctx, r, words, out)
}

// selectBatch makes the batch of target i the current one. It first runs the commands that wait for
// another replica, so that replies keep their order.
func (s *session) selectBatch(ctx context.Context, i int, r *replica, out *console.Replies) {
	t := &s.targets[i]
	if t.replica != r && !t.inTransaction() {
		*t = target{replica: r, batch: r.service.NewBatch()}
	}
	if s.batch != t.batch {
		s.Flush(ctx, out)
		s.batch = t.batch
	}
}

// Flush implements [console.Session].
func (s *session) Flush(ctx context.Context, out *console.Replies) {
	if !s.unflushed {
		return
	}
	s.unflushed = false
	s.withTimeout(ctx, out, func(ctx context.Context) { s.batch.Run(ctx, out) })
}

// withTimeout runs a request that waits for the group, for --timeout at most.
func (s *session) withTimeout(ctx context.Context, out *console.Replies, request func(context.Context)) {
	out.WithTimeout(ctx, s.host.flags.Timeout, s.host.errTimeout, request)
}

// placeholderAnswers reports whether a command can be answered before the server has started.
func placeholderAnswers(verb console.Word) bool {
	verbs := []string{"STATUS", "INFO", "STACK", "PING", "ECHO", "HELP", "QUIT", "SAIR", "CLIENT"}
	return slices.ContainsFunc(verbs, verb.Is)
}

// awaitStart returns the replica that takes the place of a placeholder.
func (s *session) awaitStart(ctx context.Context, out *console.Replies) (*replica, error) {
	s.withTimeout(ctx, out, func(ctx context.Context) {
		select {
		case <-s.host.started:
		case <-ctx.Done():
		}
	})
	r := s.host.replica(0)
	if reason := r.waitingFor.Load(); reason != nil {
		return nil, fmt.Errorf("unavailable: not applied: %s", *reason)
	}
	return r, nil
}

// route returns the index of the replica that a command is for, and the command without any @name. It
// returns both even with an error.
//
// A command that names no replica goes to the first that is running. While a transaction is open, it
// goes where the last such command went.
func (s *session) route(words []console.Word) (int, []console.Word, error) {
	h := s.host
	if !isReplicaName(words[0]) {
		if h.hasNamedReplicas() && !s.targets[s.defaultTarget].inTransaction() {
			s.defaultTarget = h.firstRunning()
		}
		return s.defaultTarget, words, nil
	}
	command := words
	if len(words) > 1 {
		command = words[1:]
	}
	i, err := h.find(words[0][1:])
	switch {
	case err != nil:
		return 0, command, err
	case len(words) == 1:
		return 0, command, fmt.Errorf("syntax: a command must follow, as in @%s STATUS", h.names[i])
	case !h.replica(i).running() && !s.targets[i].inTransaction():
		return i, command, fmt.Errorf("unavailable: %s has been killed; START %[1]s brings it back", h.names[i])
	}
	return i, command, nil
}

// isReplicaName reports whether a word has the form @name.
func isReplicaName(word console.Word) bool { return len(word) > 0 && word[0] == '@' }
