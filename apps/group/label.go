package group

import (
	"context"
	"log/slog"
	"sync/atomic"
)

// A nameLabel is a member's name as its log shows it. A member without a Name is known by its
// address, and learns that only after its logger has been made.
type nameLabel struct{ name atomic.Pointer[string] }

// set does nothing on a nil label.
func (l *nameLabel) set(name string) {
	if l != nil {
		l.name.Store(&name)
	}
}

// A labelHandler puts the names of a member and its group in front of each record's attributes.
type labelHandler struct {
	slog.Handler
	member *nameLabel
	group  string
}

func (h labelHandler) Handle(ctx context.Context, r slog.Record) error {
	labelled := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	labelled.AddAttrs(slog.String("self", *h.member.name.Load()), slog.String("group_name", h.group))
	r.Attrs(func(a slog.Attr) bool {
		labelled.AddAttrs(a)
		return true
	})
	return h.Handler.Handle(ctx, labelled)
}

func (h labelHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.Handler = h.Handler.WithAttrs(attrs)
	return h
}

func (h labelHandler) WithGroup(name string) slog.Handler {
	h.Handler = h.Handler.WithGroup(name)
	return h
}
