package sim

import (
	"context"
	"log/slog"
	"strings"
)

// tracer turns a process's log records into lines of the trace.
type tracer struct {
	node  *Node
	attrs string
}

func (n *Node) logger() *slog.Logger { return slog.New(tracer{node: n}) }

func (tracer) Enabled(context.Context, slog.Level) bool { return true }

func (t tracer) Handle(_ context.Context, r slog.Record) error {
	s := t.node.sim
	step := strings.TrimSpace(t.attrs) + ": " + r.Message
	s.steps[step]++
	if s.onStep != nil {
		s.onStep(t.node, step)
	}
	if s.cfg.Trace == nil {
		return nil
	}
	var attrs strings.Builder
	r.Attrs(func(a slog.Attr) bool {
		attrs.WriteString(" " + a.String())
		return true
	})
	s.Logf("  %s%s: %s%s", t.node.Name(), t.attrs, r.Message, attrs.String())
	return nil
}

func (t tracer) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, a := range attrs {
		t.attrs += " " + a.Value.String()
	}
	return t
}

func (t tracer) WithGroup(string) slog.Handler { return t }
