// Package console carries a server's command lines and replies: on a terminal,
// from a script, and on the client port, which also speaks RESP.
// It knows no command itself.
package console

import (
	"context"
	"errors"
	"fmt"
	"io"
)

// A Session answers the commands of one console or connection, with one reply
// each and in order.
type Session interface {
	// Handle takes a command, which has at least one word. It may leave the
	// reply to Flush, so as to batch it with the commands that follow.
	Handle(ctx context.Context, words []Word, out *Replies)
	// Flush gives the replies that are outstanding.
	Flush(ctx context.Context, out *Replies)
	// Close frees what the session holds, after its last command.
	Close()
	Dialect() Dialect
}

// An Outcome says how a run of commands went.
type Outcome struct {
	Failed bool // a reply was an error
	Quit   bool // it ended by a command
}

// maxUnsent is how many bytes of replies may gather while input is waiting.
const maxUnsent = 64 << 10

// Run answers the lines of in until it ends, the session quits or ctx ends.
func Run(ctx context.Context, in io.Reader, w io.Writer, s Session) (Outcome, error) {
	var out Replies
	err := run(ctx, &lineReader{in: in}, w, s, &out, nil)
	return Outcome{out.failures > 0, out.quit}, err
}

// run is given a screen on the client port. It asks that about each line first, and
// an error ends the run.
func run(ctx context.Context, lines *lineReader, w io.Writer, s Session, out *Replies, screen func([]Word, bool) error) error {
	defer s.Close()
	var words []Word
	dialect, onPort, first, redis := s.Dialect(), screen != nil, true, false
	lines.maxCommand, out.w = max(dialect.MaxCommand, MaxLine), w
	for !out.quit && ctx.Err() == nil {
		array := onPort && lines.atArray()
		if array && !out.resp || !array && onPort && first && lines.atInlinePing() {
			s.Flush(ctx, out)
			out.resp = true
		}
		redis = redis || array // for good, as Redis answers inline commands too
		var ok, tooLong bool
		var wrong error
		if array {
			if words, ok, wrong = lines.nextArray(words[:0]); errors.Is(wrong, errNotRESP) {
				s.Flush(ctx, out)
				out.Error(wrong)
				break
			}
		} else {
			var line []byte
			line, tooLong, ok = lines.next()
			if words, wrong = dialect.words(words[:0], line); tooLong {
				wrong = errLongLine
			}
		}
		if !ok || len(out.buf) > maxUnsent {
			s.Flush(ctx, out)
			if err := out.write(); err != nil {
				return fmt.Errorf("writing replies: %w", err)
			}
		}
		if !ok {
			clear(words[:cap(words)]) // they would keep a large buffer alive
			out.nextRead(lines.backlog)
			if err := lines.fill(); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return fmt.Errorf("reading commands: %w", err)
			}
			continue
		}
		if first = false; onPort && !array {
			if err := screen(words, tooLong); err != nil {
				return err
			}
		}
		if out.resp && !redis && len(words) > 0 && !words[0].Is("PING") {
			out.resp = false // it was a person, and not redis-benchmark
		}
		if wrong != nil {
			s.Flush(ctx, out)
			out.Error(wrong)
		} else if len(words) > 0 {
			s.Handle(ctx, words, out)
		}
		if cap(words) > keptWords {
			words = nil
		}
	}
	s.Flush(ctx, out)
	return out.write()
}

// keptWords is how many words a connection keeps room for.
const keptWords = 64

var errLongLine = fmt.Errorf("limit: the line is longer than %d bytes, and was skipped", MaxLine)
