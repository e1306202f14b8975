package sim

import (
	"context"
	"log/slog"
	"strings"
)

// A loggedStep is a record that a layer has logged. A test may name it in either of two ways.
type loggedStep struct {
	text  string // "layer: message"
	event string // the value of its attribute "event", if it has one
}

func (l loggedStep) isNamed(name string) bool {
	return name == l.text || l.event != "" && name == l.event
}

func eventOf(r slog.Record) string {
	var event string
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "event" {
			event = a.Value.String()
		}
		return event == ""
	})
	return event
}

// countStep counts a step under each of its names, after a prefix.
func (s *Sim) countStep(prefix string, l loggedStep) {
	s.steps[prefix+l.text]++
	if l.event != "" {
		s.steps[prefix+l.event]++
	}
}

// tracer turns a process's log records into lines of the trace.
type tracer struct {
	node  *Node
	attrs string
}

func (n *Node) logger() *slog.Logger { return slog.New(tracer{node: n}) }

func (tracer) Enabled(context.Context, slog.Level) bool { return true }

func (t tracer) Handle(_ context.Context, r slog.Record) error {
	s := t.node.sim
	logged := loggedStep{text: strings.TrimSpace(t.attrs) + ": " + r.Message, event: eventOf(r)}
	s.countStep("", logged)
	if s.onStep != nil {
		s.onStep(t.node, logged)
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
