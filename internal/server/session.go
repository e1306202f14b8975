package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/console"
)

// A session is one console or connection. It batches the application's commands
// for as long as they go to one replica.
type session struct {
	host    *host
	replica *replica // whose batch it is
	batch   Batch
	pending bool
	// overdue is set once a request has run out of time. So have those that
	// arrived with it, which must not each wait that long again.
	overdue bool
	export  *export // nil unless a backup is being read
}

func (h *host) newSession() console.Session { return &session{host: h} }

func (s *session) Handle(ctx context.Context, words []console.Word, out *console.Replies) {
	r, words, err := s.route(words)
	if err == nil {
		if r != s.replica {
			s.run(ctx, out)
			s.replica, s.batch = r, r.service.NewBatch()
		}
		var known bool
		if known, err = s.batch.Add(words); known && err == nil {
			if s.pending = true; s.batch.Full() {
				s.run(ctx, out)
			}
			return
		}
	}
	s.run(ctx, out)
	if err == nil && !s.host.courtesy(r, words, out) {
		err = s.command(ctx, r, words, out)
	}
	if err != nil {
		out.Error(err)
	}
}

func (s *session) Flush(ctx context.Context, out *console.Replies) {
	s.run(ctx, out)
	s.overdue = false
}

func (s *session) run(ctx context.Context, out *console.Replies) {
	if s.pending {
		s.pending = false
		s.inTime(ctx, func(ctx context.Context) { s.batch.Run(ctx, out) })
	}
}

// inTime runs a request that waits for the group, within its deadline.
func (s *session) inTime(ctx context.Context, request func(context.Context)) {
	left := s.host.flags.Timeout
	if s.overdue {
		left = 0
	}
	ctx, cancel := context.WithTimeoutCause(ctx, left, s.host.late)
	defer cancel()
	request(ctx)
	s.overdue = ctx.Err() != nil
}

// route picks the replica that a command is for: the one named after @, or else
// the first that is running.
func (s *session) route(words []console.Word) (*replica, []console.Word, error) {
	h := s.host
	if len(words[0]) == 0 || words[0][0] != '@' {
		if len(h.names) == 0 {
			return h.replicas[0], words, nil // never changes, so it needs no lock
		}
		for i := range h.names {
			if r := h.replica(i); r.running() {
				return r, words, nil
			}
		}
		return h.replica(0), words, nil // for START, and to say that it is needed
	}
	i, err := h.find(words[0][1:])
	switch {
	case err != nil:
		return nil, nil, err
	case len(words) == 1:
		return nil, nil, fmt.Errorf("syntax: a command must follow, as in @%s STATUS", h.names[i])
	case !h.replica(i).running():
		return nil, nil, fmt.Errorf("unavailable: %s has been killed; START %[1]s brings it back", h.names[i])
	}
	return h.replica(i), words[1:], nil
}

func (h *host) find(name console.Word) (int, error) {
	if len(h.names) == 0 {
		return 0, errors.New("syntax: only a server started with --replicas can name its replicas")
	}
	i := slices.IndexFunc(h.names, func(n string) bool { return strings.EqualFold(n, string(name)) })
	if i < 0 {
		return 0, fmt.Errorf("syntax: there is no replica %s; choose from %s", name.Quoted(), strings.Join(h.names, " "))
	}
	return i, nil
}
