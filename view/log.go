package view

import "log/slog"

// LogValue implements [slog.LogValuer], so that a log in JSON has the same text as any other.
func (id ID) LogValue() slog.Value { return slog.StringValue(id.String()) }

// LogValue implements [slog.LogValuer].
func (id GroupID) LogValue() slog.Value { return slog.StringValue(id.String()) }

// LogValue implements [slog.LogValuer].
func (s State) LogValue() slog.Value { return slog.StringValue(s.String()) }

// LogValue implements [slog.LogValuer].
func (v View) LogValue() slog.Value { return slog.StringValue(v.String()) }
