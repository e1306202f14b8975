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

type conn struct {
	net.Conn
	server  int
	replies *bufio.Scanner
	unread  int // replies that nobody wants
	broken  bool
}

// wholeLines is bufio.ScanLines, without a last line that may have been cut short.
func wholeLines(data []byte, _ bool) (int, []byte, error) { return bufio.ScanLines(data, false) }

// ask sends so many lines, and returns the replies other than OK, or the first error. If the
// connection fails, that is ErrUnavailable and it is broken.
func (k *conn) ask(ctx context.Context, timeout time.Duration, lines []byte, count int) (answers []string, first error) {
	_ = k.SetDeadline(time.Now().Add(timeout))
	keep := context.AfterFunc(ctx, func() { _ = k.Close() })
	written := make(chan error, 1)
	write := func() { _, err := k.Write(lines); written <- err }
	if len(lines) <= smallWrite {
		write()
	} else {
		go write()
	}
	for count, k.unread = count+k.unread, 0; count > 0 && k.replies.Scan(); count-- {
		switch reply := k.replies.Bytes(); {
		case first != nil, string(reply) == "OK":
		case bytes.HasPrefix(reply, []byte("ERR ")):
			first = refusal(string(reply[4:]))
		default:
			answers = append(answers, string(reply))
		}
	}
	if k.broken = !keep() || count > 0; k.broken {
		_ = k.Close() // which ends the write
	}
	// In a strict transaction nothing is committed after a refusal, whatever became of the rest.
	if err := <-written; count > 0 && first == nil {
		first = fmt.Errorf("%w: %v has not answered: %w", ErrUnavailable, k.RemoteAddr(), cmp.Or(outcome.Cause(ctx), k.replies.Err(), err, io.EOF))
		return nil, lost{first}
	}
	return answers, first
}

// lost marks an error that is not the server's word.
type lost struct{ error }

func (l lost) Unwrap() error { return l.error }

// refusal turns a server's error into this package's.
func refusal(text string) error {
	if err := outcome.Parse(text); err != nil {
		return err
	}
	return fmt.Errorf("%w: the server is no graphserver, and says %.200q", ErrSyntax, text)
}

// A remote is a transaction that a server runs for a client.
type remote struct {
	client   *Client
	conn     *conn
	buffer   []byte
	buffered int // lines
	wrote    bool
	failure  error // after which it can only be aborted
}

// ask sends the buffer, whose last line is not ended yet.
func (t *remote) ask(ctx context.Context) ([]string, error) {
	if t.failure != nil {
		return nil, t.failure
	}
	answers, err := t.conn.ask(ctx, t.client.cfg.Timeout, append(t.buffer, '\n'), t.buffered+1)
	if t.buffer, t.buffered, t.failure = t.buffer[:0], 0, err; errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknown) {
		t.client.leave(ctx, t.conn.server)
	}
	return answers, err
}

func (t *remote) command(verb string, names ...string) {
	if t.failure == nil {
		t.buffer = appendWords(append(t.buffer, verb...), names...)
	}
}

// query asks, and decodes the answers to so many reads.
func query[T *Item | []string](ctx context.Context, t *remote, reads int) ([]T, error) {
	decoded := make([]T, reads)
	answers, err := t.ask(ctx)
	for i := 0; i < reads && err == nil; i++ {
		if len(answers) != reads || json.Unmarshal([]byte(answers[i]), &decoded[i]) != nil {
			err = refusal(fmt.Sprint(answers))
		}
	}
	return decoded, err
}

func (t *remote) ids(ctx context.Context) ([]string, error) {
	answers, err := query[[]string](ctx, t, 1)
	return unlessFailed(answers[0], err)
}

func (t *remote) get(ctx context.Context, ids []string) ([]*Item, error) {
	for i, id := range ids {
		if i > 0 {
			t.command("\n")
			t.buffered++
		}
		t.command("GET", id)
	}
	return unlessFailed(query[*Item](ctx, t, len(ids)))
}

func (t *remote) neighbours(ctx context.Context, d direction, id, typ string) ([]string, error) {
	if t.command([...]string{forward: "OUT", backward: "IN"}[d], id); typ != "" {
		t.command("", typ)
	}
	return t.ids(ctx)
}

func (t *remote) find(ctx context.Context, label, name string, value Value) ([]string, error) {
	if t.command("FIND", label); name != "" {
		t.command("", name)
		t.command(" " + value.String())
	}
	return t.ids(ctx)
}

func (t *remote) path(ctx context.Context, from, to string) ([]string, error) {
	t.command("PATH", from, to)
	return t.ids(ctx)
}

// hold ends a write in the buffer.
func (t *remote) hold() error {
	t.wrote = true
	if t.buffer, t.buffered = append(t.buffer, '\n'), t.buffered+1; len(t.buffer) > maxBuffered && t.failure == nil {
		t.failure = fmt.Errorf("%w: a transaction's changes must fit in one message; split it", ErrLimit)
	}
	if t.failure != nil {
		t.buffer = nil
	}
	return t.failure
}

func (t *remote) create(it *Item) error {
	if it.IsEdge() {
		t.command("EDGE", it.ID, it.From, it.Type, it.To)
	} else {
		t.command("NODE", it.ID)
		t.buffer = jsontext.AppendStrings(append(t.buffer, ' '), it.Labels)
	}
	if len(it.Props) > 0 {
		t.buffer = it.Props.appendJSON(append(t.buffer, ' '))
	}
	return t.hold()
}

func (t *remote) set(id, name string, value Value) error {
	t.command("SET", id, name)
	t.command(" " + value.String())
	return t.hold()
}

func (t *remote) remove(id string) error {
	t.command("DELETE", id)
	return t.hold()
}

func (t *remote) commit(ctx context.Context) error {
	if err := outcome.Cause(ctx); err != nil || t.failure != nil {
		t.abort()
		return cmp.Or(t.failure, notSent(err))
	}
	t.command("COMMIT")
	_, err := t.ask(ctx)
	t.client.giveBack(t.conn)
	if silent := (lost{}); errors.As(err, &silent) {
		if !t.wrote {
			return nil // all its reads have been answered
		}
		return unknown(err)
	}
	return err
}

// abort does not wait for the answer.
func (t *remote) abort() {
	k := t.conn
	_ = k.SetDeadline(time.Now().Add(beginTimeout))
	_, err := io.WriteString(k, "ABORT\n")
	k.unread, k.broken = k.unread+1, k.broken || err != nil
	t.client.giveBack(k)
}

func (t *remote) doomed() error { return t.failure }
