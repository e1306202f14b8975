package server

import (
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// maxUnwritten bounds the bytes that wait for an output.
	maxUnwritten = 1 << 20
	// drainTime is how long a process that exits waits for an output to take the rest.
	drainTime = time.Second
)

// An output passes lines to a writer that may block, such as a pipe that nobody reads. Write never
// waits: a line for which there is no room is dropped, and counted.
type output struct {
	to io.Writer
	// recovered is told how many lines were dropped, once the writer takes lines again.
	recovered func(dropped int64)

	mu       sync.Mutex
	waiting  []byte
	drained  chan struct{} // nil unless a goroutine is writing
	dropped  int64
	reported int64
}

func newOutput(to io.Writer) *output {
	return &output{to: to, recovered: func(dropped int64) {
		slog.Warn("lines were dropped, because nothing was reading them", "lines", dropped)
	}}
}

func (o *output) Write(line []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting)+len(line) > maxUnwritten {
		o.dropped++
		return len(line), nil
	}
	o.waiting = append(o.waiting, line...)
	if o.drained == nil {
		o.drained = make(chan struct{})
		go o.drain()
	}
	return len(line), nil
}

func (o *output) drain() {
	for {
		lines, dropped := o.take()
		if lines == nil {
			return
		}
		if dropped > 0 {
			o.recovered(dropped)
		}
		_, _ = o.to.Write(lines) // there is nowhere to report a failure
	}
}

// take returns what is waiting, and how many lines have been dropped since the last call. When nothing is
// waiting, the goroutine that called it must end.
func (o *output) take() (lines []byte, dropped int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) == 0 {
		close(o.drained)
		o.drained = nil
		return nil, 0
	}
	lines = o.waiting
	o.waiting = nil
	dropped = o.dropped - o.reported
	o.reported = o.dropped
	return lines, dropped
}

// droppedLines returns how many lines have been dropped in all.
func (o *output) droppedLines() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.dropped
}

// flush waits until all has been written, or for drainTime.
func (o *output) flush() {
	o.mu.Lock()
	drained := o.drained
	o.mu.Unlock()
	if drained != nil {
		awaitBriefly(drained)
	}
}

func awaitBriefly(done <-chan struct{}) {
	select {
	case <-done:
	case <-time.After(drainTime):
	}
}

func (f *Flags) setLogger(w io.Writer) {
	opts := &slog.HandlerOptions{}
	if f.Verbose {
		opts.Level = slog.LevelDebug
	}
	if f.LogFormat == "json" {
		opts.ReplaceAttr = asInText
		slog.SetDefault(slog.New(slog.NewJSONHandler(w, opts)))
	} else {
		slog.SetDefault(slog.New(slog.NewTextHandler(w, opts)))
	}
}

// asInText gives a value that can describe itself the same form in JSON as in text. Otherwise a view
// would be a whole struct, and a group's identity a number too large for most readers.
func asInText(_ []string, a slog.Attr) slog.Attr {
	if text, ok := a.Value.Any().(fmt.Stringer); ok && a.Value.Kind() != slog.KindTime {
		a.Value = slog.StringValue(text.String())
	}
	return a
}
