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

func (t tracer) Enabled(context.Context, slog.Level) bool { return t.node.sim.cfg.Trace != nil }

func (t tracer) Handle(_ context.Context, r slog.Record) error {
	var attrs strings.Builder
	r.Attrs(func(a slog.Attr) bool {
		attrs.WriteString(" " + a.String())
		return true
	})
	t.node.sim.Logf("  %s%s: %s%s", t.node.Name(), t.attrs, r.Message, attrs.String())
	return nil
}

func (t tracer) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, a := range attrs {
		t.attrs += " " + a.Value.String()
	}
	return t
}

func (t tracer) WithGroup(string) slog.Handler { return t }
