package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/cmd/internal/console"
)

// A session is one console or connection. It batches the application's commands
// for as long as they go to one replica.
type session struct {
	host    *host
	lanes   []lane // one for each of the host's replicas
	batch   Batch  // the one that was used last
	usual   int    // the replica of commands that name none
	pending bool
	// cutShort is set if it was closed with a transaction open.
	cutShort bool
	export   *export // nil unless a backup is being read
	multi    *multi  // nil outside MULTI
}

// A lane is a session's commands for one replica, or for a predecessor that was killed
// with a transaction open.
type lane struct {
	replica *replica
	batch   Batch
}

func (l lane) open() bool { return l.batch != nil && l.batch.Open() }

func (h *host) newSession() *session {
	return &session{host: h, lanes: make([]lane, max(1, len(h.names)))}
}

func (s *session) Dialect() console.Dialect { return s.host.app.Dialect }

// Shrink implements [console.Session].
func (s *session) Shrink(out *console.Replies) {
	if s.multi != nil && out.Queued.Size() >= console.SmallQueue {
		s.multi.refuse(console.ErrStalled, out)
	}
	for i, l := range s.lanes {
		if !l.open() {
			s.lanes[i] = lane{}
		}
	}
	s.batch = nil
}

// Close implements [console.Session].
func (s *session) Close() {
	s.endExport()
	s.cutShort = s.multi != nil
	for _, l := range s.lanes {
		s.cutShort = s.cutShort || l.open()
		if l.batch != nil {
			l.batch.Close()
		}
	}
}

func (s *session) Handle(ctx context.Context, words []console.Word, out *console.Replies) {
	if s.multi != nil && !words[0].Is("QUIT") && !words[0].Is("SAIR") {
		s.handleInMulti(ctx, words, out)
		return
	}
	i, words, err := s.route(words)
	r := s.host.replica(i)
	if err == nil && r.waitingFor.Load() != nil && !answersAtOnce(words) {
		s.Flush(ctx, out)
		r, err = s.awaitStart(ctx, out)
	}
	if words[0].Is("MULTI") {
		s.Flush(ctx, out)
		s.beginMulti(i, words[1:], err, out)
		return
	}
	if err == nil {
		var known bool
		known, err = s.addToBatch(ctx, i, r, words, out)
		if known && err == nil {
			return
		}
	}
	s.Flush(ctx, out)
	if err == nil && !s.host.courtesy(r, words, out) {
		err = s.command(ctx, r, words, out)
	}
	if err != nil {
		out.Error(err)
	}
}

// addToBatch offers a command to the application on r, the replica of lane i. It returns what Batch.Add does.
func (s *session) addToBatch(ctx context.Context, i int, r *replica, words []console.Word, out *console.Replies) (known bool, err error) {
	if r != s.lanes[i].replica && !s.lanes[i].open() {
		s.lanes[i] = lane{r, r.service.NewBatch()}
	}
	if s.batch != s.lanes[i].batch {
		s.Flush(ctx, out)
		s.batch = s.lanes[i].batch
	}
	known, err = s.batch.Add(words)
	if known && err == nil {
		s.pending = true
		if s.batch.Full() {
			s.Flush(ctx, out)
		}
	}
	return known, err
}

// answersAtOnce reports whether a command is one that a stand-in can answer.
func answersAtOnce(words []console.Word) bool {
	return slices.ContainsFunc([]string{"STATUS", "INFO", "STACK", "PING", "ECHO", "HELP", "QUIT", "SAIR", "CLIENT"}, words[0].Is)
}

// awaitStart returns the replica that takes the place of a stand-in.
func (s *session) awaitStart(ctx context.Context, out *console.Replies) (r *replica, err error) {
	h := s.host
	out.InTime(ctx, h.flags.Timeout, h.late, func(ctx context.Context) {
		select {
		case <-h.started:
		case <-ctx.Done():
		}
	})
	r = h.replica(0)
	if reason := r.waitingFor.Load(); reason != nil {
		return nil, fmt.Errorf("unavailable: not applied: %s", *reason)
	}
	return r, nil
}

func (s *session) Flush(ctx context.Context, out *console.Replies) {
	if s.pending {
		s.pending = false
		out.InTime(ctx, s.host.flags.Timeout, s.host.late, func(ctx context.Context) { s.batch.Run(ctx, out) })
	}
}

// route picks the replica that a command is for: the one named after @, or else the one
// that the last command without a name went to if that has a transaction open, or else
// the first that is running. It returns the command without the name, even with an error.
func (s *session) route(words []console.Word) (int, []console.Word, error) {
	h := s.host
	if len(words[0]) == 0 || words[0][0] != '@' {
		if len(h.names) > 0 && !s.lanes[s.usual].open() {
			s.usual = 0 // if none runs: for START, and to say that it is needed
			for i := range slices.Backward(h.names) {
				if h.replica(i).running() {
					s.usual = i
				}
			}
		}
		return s.usual, words, nil
	}
	i, err := h.find(words[0][1:])
	switch {
	case err != nil:
		return 0, words[min(1, len(words)-1):], err
	case len(words) == 1:
		return 0, words, fmt.Errorf("syntax: a command must follow, as in @%s STATUS", h.names[i])
	case !h.replica(i).running() && !s.lanes[i].open():
		return i, words[1:], fmt.Errorf("unavailable: %s has been killed; START %[1]s brings it back", h.names[i])
	}
	return i, words[1:], nil
}

// isAddressed reports whether words are a replica's name after @, and a command.
func isAddressed(words []console.Word) bool {
	return len(words) > 1 && bytes.HasPrefix(words[0], []byte("@"))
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
