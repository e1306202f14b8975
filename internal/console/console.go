// Package console carries a server's command lines and replies: on a terminal,
// from a script, and on the client port. It knows no command itself.
package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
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
}

// Replies collects a session's replies.
type Replies struct {
	// Terminal is set when a person reads them, and one may span lines.
	Terminal bool

	buf    []byte
	failed bool
	quit   bool
}

// Text replies with a line.
func (r *Replies) Text(line string) { r.buf = append(append(r.buf, line...), '\n') }

// Int replies with a number.
func (r *Replies) Int(n int64) { r.buf = append(strconv.AppendInt(r.buf, n, 10), '\n') }

// Error replies with an error, whose text starts with its code and a colon.
func (r *Replies) Error(err error) {
	r.failed = true
	r.Text("ERR " + err.Error())
}

// Errorf is Error with a formatted text.
func (r *Replies) Errorf(format string, args ...any) { r.Error(fmt.Errorf(format, args...)) }

// Quit ends the session after the replies so far.
func (r *Replies) Quit() { r.quit = true }

func (r *Replies) writeTo(w io.Writer) error {
	if len(r.buf) == 0 {
		return nil
	}
	_, err := w.Write(r.buf)
	r.buf = r.buf[:0]
	return err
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
	return Outcome{out.failed, out.quit}, err
}

// run asks screen, if there is one, about each line first; its error ends the run.
func run(ctx context.Context, lines *lineReader, w io.Writer, s Session, out *Replies, screen func([]Word, bool) error) error {
	defer s.Close()
	words := make([]Word, 0, maxWords)
	for !out.quit && ctx.Err() == nil {
		line, tooLong, ok := lines.next()
		if !ok || len(out.buf) > maxUnsent {
			s.Flush(ctx, out)
			if err := out.writeTo(w); err != nil {
				return fmt.Errorf("writing replies: %w", err)
			}
		}
		if !ok {
			if err := lines.fill(); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return fmt.Errorf("reading commands: %w", err)
			}
			continue
		}
		words = split(words[:0], line)
		if screen != nil {
			if err := screen(words, tooLong); err != nil {
				return err
			}
		}
		if tooLong {
			s.Flush(ctx, out)
			out.Errorf("limit: the line is longer than %d bytes, and was skipped", MaxLine)
		} else if len(words) > 0 {
			s.Handle(ctx, words, out)
		}
	}
	s.Flush(ctx, out)
	return out.writeTo(w)
}
