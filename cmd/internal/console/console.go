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
	Quit   bool // a command ended the run
}

// SmallQueue is how many bytes of queued commands a session may always keep.
const SmallQueue = 4 << 10

// ErrStalled is why commands are dropped that a client is slow to finish.
var ErrStalled = errors.New("limit: this client paused in the middle while others needed the memory, " +
	"so it was dropped; send it again")

// maxUnsent is how many bytes of replies may gather while input is waiting.
const maxUnsent = 64 << 10

// Run answers the lines of in until it ends, the session quits or ctx ends.
func Run(ctx context.Context, in io.Reader, w io.Writer, s Session) (Outcome, error) {
	c := conversation{lines: &lineReader{in: in}, session: s, out: &Replies{w: w}}
	err := c.run(ctx)
	return Outcome{Failed: c.out.failures > 0, Quit: c.out.quit}, err
}

// A conversation is the commands and replies of one script or connection.
type conversation struct {
	lines   *lineReader
	session Session
	out     *Replies
	// checkLine is set on the client port, and only there. It sees each line first, and an error from it
	// ends the conversation.
	checkLine func(words []Word, skipped bool) error
	client    *client // nil unless its buffers can be reclaimed

	dialect Dialect
	words   []Word
	begun   bool // a command has been read
	// onlyPings is set while all that has come is the inline PING of redis-benchmark, which is answered
	// in RESP.
	onlyPings bool
}

// onPort reports whether this is a connection to the client port, where RESP is understood.
func (c *conversation) onPort() bool { return c.checkLine != nil }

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
			continue // the buffer may hold more commands for the same batch
		}
		c.session.Flush(ctx, c.out)
		if err := c.out.write(); err != nil {
			return fmt.Errorf("writing replies: %w", err)
		}
		if complete || c.out.quit {
			continue
		}
		err = c.awaitInput(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("reading commands: %w", err)
		}
	}
	c.session.Flush(ctx, c.out)
	return c.out.write()
}

// step handles the next command, and reports whether the buffer had a whole one.
func (c *conversation) step(ctx context.Context) (complete bool, _ error) {
	if c.onPort() && c.lines.atArray() {
		return c.stepArray(ctx), nil
	}
	if c.onPort() && !c.begun && c.lines.atInlinePing() {
		c.onlyPings = !c.out.resp
		c.out.resp = true
	}
	line, skipped, complete := c.lines.next()
	if !complete {
		return false, nil
	}
	var parseErr error
	c.words, parseErr = c.dialect.words(c.words[:0], line)
	if c.onPort() {
		if err := c.checkLine(c.words, skipped != nil); err != nil {
			return true, err
		}
	}
	if c.onlyPings && len(c.words) > 0 && !c.words[0].Is("PING") {
		// The client was a person after all.
		c.onlyPings = false
		c.out.resp = false
	}
	c.handle(ctx, cmp.Or(skipped, parseErr))
	return true, nil
}

// stepArray is step for a RESP command. From then on lines get RESP too, as they do from Redis.
func (c *conversation) stepArray(ctx context.Context) (complete bool) {
	if !c.out.resp {
		c.session.Flush(ctx, c.out)
	}
	c.onlyPings = false
	c.out.resp = true
	var parseErr error
	c.words, complete, parseErr = c.lines.nextArray(c.words[:0])
	if parseErr != nil && errors.Is(parseErr, errNotRESP) {
		c.out.Quit()
		complete = true
	}
	if complete {
		c.handle(ctx, parseErr)
	}
	return complete
}

// handle gives the command in c.words to the session, or answers with parseErr if that is set.
func (c *conversation) handle(ctx context.Context, parseErr error) {
	c.begun = true
	if parseErr != nil {
		c.session.Flush(ctx, c.out)
		c.out.Error(parseErr)
	} else if len(c.words) > 0 {
		c.session.Handle(ctx, c.words, c.out)
	}
	if cap(c.words) > keptWords {
		c.words = nil
	}
}

// awaitInput reads more, or gives the connection's memory back if the budget asks for that first.
func (c *conversation) awaitInput(ctx context.Context) error {
	if cap(c.words) > keptWords {
		c.words = nil
	}
	clear(c.words[:cap(c.words)]) // old words would keep a large buffer alive
	c.out.clock.nextRead(c.lines.backlog)
	if c.client != nil {
		if c.lines.start > 0 {
			c.client.progressed()
		}
		c.client.idle = c.lines.canShrink() && c.out.Queued.Size() < SmallQueue
	}
	err := c.lines.fill(ctx)
	// A UTF-16 decoder repeats an error for ever, so its input cannot go on after an interruption.
	if !errors.Is(err, errReclaimed) || c.lines.transcoded {
		return err
	}
	c.lines.shrink()
	c.session.Shrink(c.out)
	c.out.shrink()
	return nil
}

// keptWords is how many words a connection keeps room for.
const keptWords = 64
