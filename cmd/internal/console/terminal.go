package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"
)

// An Input is the kind of standard input that a server has.
type Input int

// The kinds of input.
const (
	None     Input = iota // the null device, or the terminal of a background job
	Script                // a pipe or a file
	Keyboard              // a terminal, for output too
)

// Detect looks at standard input and output.
func Detect() Input {
	if term.IsTerminal(int(os.Stdin.Fd())) {
		switch {
		case !inForeground(os.Stdin):
			return None
		case term.IsTerminal(int(os.Stdout.Fd())):
			return Keyboard
		}
		return Script
	}
	in, err := os.Stdin.Stat()
	if err != nil {
		return None
	}
	if null, err := os.Stat(os.DevNull); err == nil && os.SameFile(in, null) {
		return None
	}
	return Script
}

// A Terminal is an interactive console, with history and completion. What is
// written to it appears above the line being typed.
type Terminal struct {
	*term.Terminal
	saved *term.State
}

// OpenTerminal takes over the terminal until Close. Tab completes verbs. The
// terminal then sends no signal for Ctrl-C, so interrupt is called instead.
func OpenTerminal(prompt string, verbs []string, interrupt func()) (*Terminal, error) {
	saved, err := term.MakeRaw(int(os.Stdin.Fd()))
	if err != nil {
		return nil, fmt.Errorf("setting up the terminal: %w", err)
	}
	keys, typed := io.Pipe()
	go watchKeys(os.Stdin, typed, interrupt)
	device := struct {
		io.Reader
		io.Writer
	}{keys, os.Stdout}
	t := &Terminal{Terminal: term.NewTerminal(device, prompt), saved: saved}
	t.AutoCompleteCallback = func(line string, pos int, key rune) (string, int, bool) {
		if key != '\t' {
			return "", 0, false
		}
		head := complete(line[:pos], verbs)
		return head + line[pos:], len(head), true
	}
	return t, nil
}

// watchKeys passes keys on, and sees Ctrl-C even while a command is running.
func watchKeys(in io.Reader, out *io.PipeWriter, interrupt func()) {
	const ctrlC = 3
	buf := make([]byte, 256)
	for {
		n, err := in.Read(buf)
		if slices.Contains(buf[:n], ctrlC) {
			interrupt()
			err = io.EOF
		} else if n > 0 {
			_, _ = out.Write(buf[:n]) // the reading end is never closed
		}
		if err != nil {
			_ = out.CloseWithError(err)
			return
		}
	}
}

// complete extends the verb at the end of head as far as it is certain.
func complete(head string, verbs []string) string {
	start := strings.LastIndexByte(head, ' ') + 1
	before := strings.Fields(head[:start])
	isVerb := len(before) == 0 || len(before) == 1 && before[0][0] == '@'
	if !isVerb {
		return head
	}
	typed := strings.ToUpper(head[start:])
	var common string // the longest prefix of all verbs that match
	matches := 0
	for _, verb := range verbs {
		if !strings.HasPrefix(verb, typed) {
			continue
		}
		matches++
		if matches == 1 {
			common = verb + " "
		}
		for !strings.HasPrefix(verb+" ", common) {
			common = common[:len(common)-1]
		}
	}
	if matches == 0 {
		return head
	}
	return head[:start] + common
}

// Run answers what is typed until Ctrl-D, the session quits or ctx ends.
func (t *Terminal) Run(ctx context.Context, s Session) error {
	defer s.Close()
	out := Replies{Terminal: true, w: t}
	for !out.quit && ctx.Err() == nil {
		if width, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil && width > 0 {
			_ = t.SetSize(width, height) // a failure to write shows in ReadLine too
		}
		line, err := t.ReadLine()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("reading the terminal: %w", err)
		}
		out.clock.nextRead(false)
		if words, err := s.Dialect().words(nil, []byte(line)); err != nil {
			out.Error(err)
		} else if len(words) > 0 {
			s.Handle(ctx, words, &out)
			s.Flush(ctx, &out)
		}
		if err := out.write(); err != nil {
			return fmt.Errorf("writing to the terminal: %w", err)
		}
	}
	return nil
}

// Close gives the terminal back as it was, with the prompt wiped.
func (t *Terminal) Close() {
	wiped := make(chan struct{})
	go func() {
		defer close(wiped)
		_, _ = os.Stdout.WriteString("\r\x1b[K")
	}()
	select {
	case <-wiped:
	case <-time.After(lingerTime): // a terminal that takes no output must not keep the process
	}
	_ = term.Restore(int(os.Stdin.Fd()), t.saved) // fails only if the terminal has gone
}
