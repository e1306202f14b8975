// Package console carries a server's command lines and replies: on a terminal,
// from a script, and on the client port, which also speaks RESP.
// It knows no command itself.
package console

import (
	"cmp"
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
	// Shrink frees what the session can do without, after a Flush. That includes commands that it
	// has queued, unless they take less than SmallQueue.
	Shrink(out *Replies)
	// Close frees what the session holds, after its last command.
	Close()
	Dialect() Dialect
}

// An Outcome says how a run of commands went.
type Outcome struct {
	Failed bool // a reply was an error
	Quit   bool // it ended by a command
}

// SmallQueue is how many bytes of queued commands a session may always keep.
const SmallQueue = 4 << 10

// ErrStalled is why commands are dropped that a client is slow to finish.
var ErrStalled = errors.New("limit: this client paused in the middle while others needed the memory, so it was dropped; send it again")

// maxUnsent is how many bytes of replies may gather while input is waiting.
const maxUnsent = 64 << 10

// Run answers the lines of in until it ends, the session quits or ctx ends.
func Run(ctx context.Context, in io.Reader, w io.Writer, s Session) (Outcome, error) {
	c := conversation{lines: &lineReader{in: in}, session: s, out: &Replies{w: w}}
	err := c.run(ctx)
	return Outcome{c.out.failures > 0, c.out.quit}, err
}

// A conversation is the commands and replies of one script or connection.
type conversation struct {
	lines   *lineReader
	session Session
	out     *Replies
	// screen is set on the client port. It is asked about each line first, and an error ends the
	// conversation.
	screen func(words []Word, skipped bool) error
	client *client // nil unless its buffers can be reclaimed

	dialect Dialect
	words   []Word
	begun   bool // a command has been read
	// probing is set while all that has come is redis-benchmark's inline PING, which gets RESP.
	probing bool
}

func (c *conversation) run(ctx context.Context) error {
	defer c.session.Close()
	c.dialect = c.session.Dialect()
	c.lines.maxCommand = max(c.dialect.MaxCommand, MaxLine)
	for !c.out.quit && ctx.Err() == nil {
		complete, err := c.step(ctx)
		if err != nil {
			return err
		}
		if complete && len(c.out.buf) <= maxUnsent {
			continue
		}
		c.session.Flush(ctx, c.out)
		if err := c.out.write(); err != nil {
			return fmt.Errorf("writing replies: %w", err)
		}
		if complete || c.out.quit {
			continue
		}
		if err := c.awaitInput(ctx); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading commands: %w", err)
		}
	}
	c.session.Flush(ctx, c.out)
	return c.out.write()
}

// step handles the next command, and reports whether the buffer had a whole one.
func (c *conversation) step(ctx context.Context) (complete bool, _ error) {
	if c.screen != nil && c.lines.atArray() {
		return c.stepArray(ctx), nil
	}
	if c.screen != nil && !c.begun && c.lines.atInlinePing() {
		c.probing = !c.out.resp
		c.out.resp = true
	}
	line, skipped, complete := c.lines.next()
	if !complete {
		return false, nil
	}
	var wrong error
	c.words, wrong = c.dialect.words(c.words[:0], line)
	if c.screen != nil {
		if err := c.screen(c.words, skipped != nil); err != nil {
			return true, err
		}
	}
	if c.probing && len(c.words) > 0 && !c.words[0].Is("PING") {
		c.probing, c.out.resp = false, false // it was a person
	}
	c.handle(ctx, cmp.Or(skipped, wrong))
	return true, nil
}

// stepArray is step for a RESP command. From then on lines get RESP too, as they do from Redis.
func (c *conversation) stepArray(ctx context.Context) (complete bool) {
	if !c.out.resp {
		c.session.Flush(ctx, c.out)
	}
	c.probing, c.out.resp = false, true
	var wrong error
	c.words, complete, wrong = c.lines.nextArray(c.words[:0])
	if wrong != nil && errors.Is(wrong, errNotRESP) {
		c.out.Quit()
		complete = true
	}
	if complete {
		c.handle(ctx, wrong)
	}
	return complete
}

func (c *conversation) handle(ctx context.Context, wrong error) {
	c.begun = true
	if wrong != nil {
		c.session.Flush(ctx, c.out)
		c.out.Error(wrong)
	} else if len(c.words) > 0 {
		c.session.Handle(ctx, c.words, c.out)
	}
	if cap(c.words) > keptWords {
		c.words = nil
	}
}

// awaitInput reads more, or gives the connection's memory back if that is wanted first.
func (c *conversation) awaitInput(ctx context.Context) error {
	if cap(c.words) > keptWords {
		c.words = nil
	}
	clear(c.words[:cap(c.words)]) // they would keep a large buffer alive
	c.out.nextRead(c.lines.backlog)
	if c.client != nil {
		if c.lines.start > 0 {
			c.client.progressed()
		}
		c.client.idle = c.lines.canShrink() && c.out.Queued.Size() < SmallQueue
	}
	err := c.lines.fill(ctx)
	if !errors.Is(err, errReclaimed) || c.lines.transcoded { // the decoder keeps its errors
		return err
	}
	c.lines.shrink()
	c.session.Shrink(c.out)
	c.out.shrink()
	return nil
}

// keptWords is how many words a connection keeps room for.
const keptWords = 64
