package graph

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/transaction"
)

const (
	// beginTimeout is how long a server has to begin a transaction before the next is tried.
	beginTimeout = 2 * time.Second
	maxIdle      = 256
	maxReply     = 1 << 30
)

// ClientConfig sets up a [Client].
type ClientConfig struct {
	// Addrs are the client ports of the replicas, as HOST:PORT. The first is tried first.
	Addrs []string
	// Password and TLS are for ports that need them.
	Password string
	TLS      *tls.Config
	// Timeout is how long a server may take to answer before it counts as failed. It should
	// exceed the servers' own; the default is 15 s.
	Timeout time.Duration
}

// A Client runs transactions on graphservers. It keeps to one until that fails, and then
// moves to the next. Its methods are safe for concurrent use; each open transaction has a
// connection to itself.
type Client struct {
	cfg ClientConfig

	mu      sync.Mutex
	current int     // the index of the server in use
	idle    []*conn // connections to that server
	closed  bool
}

// Dial returns a client once one of the servers has answered.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout < 0 || strings.ContainsAny(cfg.Password, " \t\r\n") {
		return nil, fmt.Errorf(
			"%w: a client needs an address, a timeout that is not negative, and a password of one word if any",
			ErrSyntax)
	}
	cfg.Addrs = slices.Clone(cfg.Addrs)
	cfg.Timeout = cmp.Or(cfg.Timeout, clientport.DefaultTimeout)
	c := &Client{cfg: cfg}
	tx, err := c.Begin(ctx, transaction.Snapshot)
	if err != nil {
		return nil, err
	}
	tx.Abort()
	return c, nil
}

// Close closes the connections, each as soon as it has no transaction. The error is always nil.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.dropIdle()
	return nil
}

func (c *Client) dropIdle() {
	for _, cn := range c.idle {
		_ = cn.Close() // nothing is under way on it
	}
	c.idle = nil
}

// Run is like [DB.Run]. A transaction whose server fails is run again on another. If its
// commit was under way, it is not run again, and the error wraps ErrUnknown.
func (c *Client) Run(ctx context.Context, level transaction.Level, fn func(*Tx) error) error {
	return run(ctx, func() (*Tx, error) { return c.Begin(ctx, level) }, fn)
}

// Begin starts a transaction on the first server that can. Its writes stay in the client
// until the commit, or until a read that must see them.
func (c *Client) Begin(ctx context.Context, level transaction.Level) (*Tx, error) {
	var failures error
	tried := 0
	for tried < len(c.cfg.Addrs) && ctx.Err() == nil {
		idle, server, err := c.take()
		if err != nil {
			return nil, err
		}
		tx, err := c.beginOn(ctx, server, idle, level)
		if err == nil {
			return tx, nil
		}
		if !errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrLimit) {
			return nil, err
		}
		if idle != nil {
			// The server may only have restarted, so it gets another try on a new connection.
			c.mu.Lock()
			c.dropIdle()
			c.mu.Unlock()
			continue
		}
		tried++
		failures = clientport.AddFailure(failures, err)
		c.failOver(ctx, server)
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("%w: not begun: %w", ErrUnavailable, outcome.Cause(ctx))
	}
	return nil, fmt.Errorf("%w: no server can begin a transaction: %w", ErrUnavailable, failures)
}

// beginOn starts a transaction on one server. It dials if the connection is nil.
func (c *Client) beginOn(ctx context.Context, server int, cn *conn, level transaction.Level) (tx *Tx, err error) {
	if cn == nil {
		cn, err = c.dial(ctx, server)
		if err != nil {
			return nil, err
		}
	}
	command := []byte("BEGIN " + level.String() + " STRICT\n")
	_, err = cn.ask(ctx, min(beginTimeout, c.cfg.Timeout), command, 1)
	if err != nil {
		_ = cn.Close()
		return nil, err
	}
	return &Tx{&remoteTx{client: c, conn: cn}}, nil
}

// Summary describes the replica that the client is using.
func (c *Client) Summary(ctx context.Context) (s Summary, err error) {
	err = c.Run(ctx, transaction.Snapshot, func(tx *Tx) error {
		t := tx.runner.(*remoteTx)
		t.put("STATUS")
		answers, err := t.ask(ctx)
		if err != nil {
			return err
		}
		_, pairs, _ := strings.Cut(strings.Join(answers, ""), " applied=")
		_, err = fmt.Sscanf(pairs, "%d digest=%x nodes=%d edges=%d", &s.Applied, &s.Digest, &s.Nodes, &s.Edges)
		if err != nil {
			return refusal(fmt.Sprint(answers))
		}
		return nil
	})
	return s, err
}

// take returns the server to use, and an idle connection to it if there is one.
func (c *Client) take() (cn *conn, server int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, 0, fmt.Errorf("%w: the client is closed", ErrSyntax)
	}
	if n := len(c.idle); n > 0 {
		cn = c.idle[n-1]
		c.idle = c.idle[:n-1]
	}
	return cn, c.current, nil
}

// giveBack takes the connection of a transaction that has ended.
func (c *Client) giveBack(cn *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	usable := !cn.broken && cn.server == c.current
	wanted := !c.closed && len(c.idle) < maxIdle
	if !usable || !wanted {
		_ = cn.Close() // the server aborts what is open
		return
	}
	c.idle = append(c.idle, cn)
}

// failOver moves on from a server that has failed. It does nothing if the caller has cancelled, or
// if another transaction has moved on already.
func (c *Client) failOver(ctx context.Context, server int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if server == c.current && !errors.Is(ctx.Err(), context.Canceled) {
		c.current = (server + 1) % len(c.cfg.Addrs)
		c.dropIdle()
	}
}

func (c *Client) dial(ctx context.Context, server int) (*conn, error) {
	timeout := min(beginTimeout, c.cfg.Timeout)
	raw, err := address.Dial(ctx, c.cfg.Addrs[server], timeout, c.cfg.TLS)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	cn := &conn{Conn: raw, server: server, replies: bufio.NewScanner(raw)}
	cn.replies.Buffer(nil, maxReply)
	cn.replies.Split(wholeLines)
	if c.cfg.Password != "" {
		if _, err := cn.ask(ctx, timeout, []byte("AUTH "+c.cfg.Password+"\n"), 1); err != nil {
			return nil, errors.Join(err, cn.Close())
		}
	}
	return cn, nil
}

// appendWords adds names to a command, in quotes unless they need none.
func appendWords(line []byte, names ...string) []byte {
	for _, name := range names {
		line = append(line, ' ')
		if needsQuotes(name) {
			line = jsontext.AppendString(line, name)
		} else {
			line = append(line, name...)
		}
	}
	return line
}

// needsQuotes reports whether the server would misread a name as a bare word. The name is not empty.
func needsQuotes(name string) bool {
	return strings.ContainsAny(name[:1], `"[{#`) || !isVisibleASCII(name) || strings.Contains(name, ":")
}
