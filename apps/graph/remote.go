package graph

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	// maxBuffered bounds a transaction's writes in the client. A server takes less.
	maxBuffered = 8 << 20
	// Commands of up to smallWrite bytes fit in a socket's buffer, and so can be written
	// before any reply is read.
	smallWrite = 4 << 10
)

// A conn is a connection to a graphserver, which answers each line with one line.
type conn struct {
	net.Conn
	server  int // an index into ClientConfig.Addrs
	replies *bufio.Scanner
	unread  int // how many replies are still to come for commands that nobody waited for
	broken  bool
}

// wholeLines is bufio.ScanLines, without a last line that may have been cut short.
func wholeLines(data []byte, _ bool) (int, []byte, error) { return bufio.ScanLines(data, false) }

// ask sends count lines, and returns the replies other than OK, or the first error. If the
// connection fails, the error wraps ErrUnavailable and the connection is marked as broken.
func (c *conn) ask(ctx context.Context, timeout time.Duration, lines []byte, count int) ([]string, error) {
	_ = c.SetDeadline(time.Now().Add(timeout))
	stopWatching := context.AfterFunc(ctx, func() { _ = c.Close() })
	written := make(chan error, 1)
	write := func() {
		_, err := c.Write(lines)
		written <- err
	}
	if len(lines) <= smallWrite {
		write()
	} else {
		go write()
	}
	count += c.unread
	c.unread = 0
	answers, complete, refused := c.readReplies(count)
	cancelled := !stopWatching()
	c.broken = cancelled || !complete
	if c.broken {
		_ = c.Close() // which ends the write
	}
	writeErr := <-written
	// A refusal is a definite answer even if later replies are missing, because a strict
	// transaction commits nothing after one.
	if complete || refused != nil {
		return answers, refused
	}
	cause := cmp.Or(outcome.Cause(ctx), c.replies.Err(), writeErr, io.EOF)
	return nil, noAnswer{fmt.Errorf("%w: %v has not answered: %w", ErrUnavailable, c.RemoteAddr(), cause)}
}

// readReplies reads count replies, and reports whether they all came. It returns those other than
// OK, up to the first refusal.
func (c *conn) readReplies(count int) (answers []string, complete bool, refused error) {
	for range count {
		if !c.replies.Scan() {
			return answers, false, refused
		}
		reply := c.replies.Bytes()
		if refused != nil || string(reply) == "OK" {
			continue
		}
		if text, isError := bytes.CutPrefix(reply, []byte("ERR ")); isError {
			refused = refusal(string(text))
		} else {
			answers = append(answers, string(reply))
		}
	}
	return answers, true, refused
}

// A noAnswer is an error of the connection, as opposed to a refusal by the server.
type noAnswer struct{ error }

func (e noAnswer) Unwrap() error { return e.error }

// refusal turns a server's error into this package's.
func refusal(text string) error {
	if err := outcome.Parse(text); err != nil {
		return err
	}
	return fmt.Errorf("%w: the server is no graphserver, and says %.200q", ErrSyntax, text)
}

// A remoteTx is a transaction that a server runs for a client.
type remoteTx struct {
	client   *Client
	conn     *conn
	buffer   []byte // the commands that have not been sent
	buffered int    // how many complete lines the buffer has
	wrote    bool
	err      error // once this is set, the transaction can only be aborted
}

// ask sends the buffer, whose last line is not ended yet.
func (t *remoteTx) ask(ctx context.Context) ([]string, error) {
	if t.err != nil {
		return nil, t.err
	}
	answers, err := t.conn.ask(ctx, t.client.cfg.Timeout, append(t.buffer, '\n'), t.buffered+1)
	t.buffer = t.buffer[:0]
	t.buffered = 0
	t.err = err
	if errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknown) {
		t.client.failOver(ctx, t.conn.server)
	}
	return answers, err
}

// put adds text, and then names as words, to the last line of the buffer.
func (t *remoteTx) put(text string, names ...string) {
	if t.err == nil {
		t.buffer = append(t.buffer, text...)
		t.buffer = appendWords(t.buffer, names...)
	}
}

// query sends the buffer, which ends with so many reads, and decodes their answers.
func query[T *Item | []string](ctx context.Context, t *remoteTx, reads int) ([]T, error) {
	answers, err := t.ask(ctx)
	if err != nil {
		return nil, err
	}
	if len(answers) != reads {
		return nil, refusal(fmt.Sprint(answers))
	}
	decoded := make([]T, reads)
	for i, answer := range answers {
		if err := json.Unmarshal([]byte(answer), &decoded[i]); err != nil {
			return nil, refusal(fmt.Sprint(answers))
		}
	}
	return decoded, nil
}

func (t *remoteTx) ids(ctx context.Context) ([]string, error) {
	answers, err := query[[]string](ctx, t, 1)
	if err != nil {
		return nil, err
	}
	return answers[0], nil
}

func (t *remoteTx) get(ctx context.Context, ids []string) ([]*Item, error) {
	for i, id := range ids {
		if i > 0 {
			t.put("\n")
			t.buffered++
		}
		t.put("GET", id)
	}
	return query[*Item](ctx, t, len(ids))
}

func (t *remoteTx) neighbours(ctx context.Context, d direction, id, typ string) ([]string, error) {
	verb := "OUT"
	if d == backward {
		verb = "IN"
	}
	t.put(verb, id)
	if typ != "" {
		t.put("", typ)
	}
	return t.ids(ctx)
}

func (t *remoteTx) find(ctx context.Context, label, name string, value Value) ([]string, error) {
	t.put("FIND", label)
	if name != "" {
		t.put("", name)
		t.put(" " + value.String())
	}
	return t.ids(ctx)
}

func (t *remoteTx) path(ctx context.Context, from, to string) ([]string, error) {
	t.put("PATH", from, to)
	return t.ids(ctx)
}

// endWrite ends the line of a write, which stays in the buffer.
func (t *remoteTx) endWrite() error {
	t.wrote = true
	t.buffer = append(t.buffer, '\n')
	t.buffered++
	if len(t.buffer) > maxBuffered && t.err == nil {
		t.err = fmt.Errorf("%w: a transaction's changes must fit in one message; split it", ErrLimit)
	}
	if t.err != nil {
		t.buffer = nil
	}
	return t.err
}

func (t *remoteTx) create(it *Item) error {
	if it.IsEdge() {
		t.put("EDGE", it.ID, it.From, it.Type, it.To)
	} else {
		t.put("NODE", it.ID)
		t.buffer = jsontext.AppendStrings(append(t.buffer, ' '), it.Labels)
	}
	if len(it.Props) > 0 {
		t.buffer = it.Props.appendJSON(append(t.buffer, ' '))
	}
	return t.endWrite()
}

func (t *remoteTx) set(id, name string, value Value) error {
	t.put("SET", id, name)
	t.put(" " + value.String())
	return t.endWrite()
}

func (t *remoteTx) remove(id string) error {
	t.put("DELETE", id)
	return t.endWrite()
}

func (t *remoteTx) commit(ctx context.Context) error {
	if err := outcome.Cause(ctx); err != nil || t.err != nil {
		t.abort()
		return cmp.Or(t.err, notSent(err))
	}
	t.put("COMMIT")
	_, err := t.ask(ctx)
	t.client.giveBack(t.conn)
	if !errors.As(err, new(noAnswer)) {
		return err
	}
	if !t.wrote {
		return nil // all the transaction's reads have been answered
	}
	return unknown(err)
}

// abort does not wait for the answer.
func (t *remoteTx) abort() {
	c := t.conn
	_ = c.SetDeadline(time.Now().Add(beginTimeout))
	if _, err := io.WriteString(c, "ABORT\n"); err != nil {
		c.broken = true
	}
	c.unread++
	t.client.giveBack(c)
}

func (t *remoteTx) failure() error { return t.err }
