package graph

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/transaction"
)

const (
	defaultTimeout = 15 * time.Second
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
	current int
	idle    []*conn // to that server
	closed  bool
}

// Dial returns a client once one of the servers has answered.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout < 0 || strings.ContainsAny(cfg.Password, " \t\r\n") {
		return nil, fmt.Errorf("%w: a client needs an address, a timeout that is not negative, and a password of one word if any", ErrSyntax)
	}
	cfg.Addrs, cfg.Timeout = slices.Clone(cfg.Addrs), cmp.Or(cfg.Timeout, defaultTimeout)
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
	for _, k := range c.idle {
		_ = k.Close() // nothing is under way on it
	}
	c.idle = nil
}

// Run is [DB.Run]. A transaction whose server fails is run again on another, unless its
// commit was under way: that is ErrUnknown.
func (c *Client) Run(ctx context.Context, level transaction.Level, fn func(*Tx) error) error {
	return run(ctx, func() (*Tx, error) { return c.Begin(ctx, level) }, fn)
}

// Begin starts a transaction on the first server that can. Its writes stay in the client
// until the commit, or until a read that must see them.
func (c *Client) Begin(ctx context.Context, level transaction.Level) (*Tx, error) {
	var failures error
	for tried := 0; tried < len(c.cfg.Addrs) && ctx.Err() == nil; {
		k, server, err := c.take()
		reused := k != nil
		if err == nil && !reused {
			k, err = c.dial(ctx, server)
		}
		if err == nil {
			_, err = k.ask(ctx, min(beginTimeout, c.cfg.Timeout), []byte("BEGIN "+level.String()+" STRICT\n"), 1)
			if err == nil {
				return &Tx{&remote{client: c, conn: k}}, nil
			}
			_ = k.Close()
		}
		switch {
		case !errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrLimit):
			return nil, err
		case reused: // the server may have restarted
			c.mu.Lock()
			c.dropIdle()
			c.mu.Unlock()
		default:
			tried, failures = tried+1, also(failures, err)
			c.leave(ctx, server)
		}
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("%w: not begun: %w", ErrUnavailable, outcome.Cause(ctx))
	}
	return nil, fmt.Errorf("%w: no server can begin a transaction: %w", ErrUnavailable, failures)
}

// also adds one server's failure to the others'. It drops the code, but keeps a fault of TLS.
func also(failures, err error) error {
	var unverified *tls.CertificateVerificationError
	var plain tls.RecordHeaderError
	var alert *net.OpError
	switch {
	case address.IsAlert(err) && errors.As(err, &alert):
		err = alert
	case errors.As(err, &unverified):
		err = unverified
	case errors.As(err, &plain):
		err = plain
	default:
		err = errors.New(strings.TrimPrefix(err.Error(), ErrUnavailable.Error()+": "))
	}
	if failures == nil {
		return err
	}
	return fmt.Errorf("%w; %w", failures, err)
}

// Summary describes the replica that the client is using.
func (c *Client) Summary(ctx context.Context) (s Summary, err error) {
	err = c.Run(ctx, transaction.Snapshot, func(tx *Tx) error {
		t := tx.runner.(*remote)
		t.command("STATUS")
		answers, err := t.ask(ctx)
		if err != nil {
			return err
		}
		_, pairs, _ := strings.Cut(strings.Join(answers, ""), " applied=")
		if _, err := fmt.Sscanf(pairs, "%d digest=%x nodes=%d edges=%d", &s.Applied, &s.Digest, &s.Nodes, &s.Edges); err != nil {
			return refusal(fmt.Sprint(answers))
		}
		return nil
	})
	return s, err
}

// take returns the server to use, and an idle connection to it if there is one.
func (c *Client) take() (k *conn, server int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, 0, fmt.Errorf("%w: the client is closed", ErrSyntax)
	}
	if n := len(c.idle); n > 0 {
		k, c.idle = c.idle[n-1], c.idle[:n-1]
	}
	return k, c.current, nil
}

func (c *Client) giveBack(k *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || k.broken || k.server != c.current || len(c.idle) == maxIdle {
		_ = k.Close() // the server aborts what is open
	} else {
		c.idle = append(c.idle, k)
	}
}

// leave moves on from a server that has failed, unless it was the caller who gave up or
// another has moved on already.
func (c *Client) leave(ctx context.Context, server int) {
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
	k := &conn{Conn: raw, server: server, replies: bufio.NewScanner(raw)}
	k.replies.Buffer(nil, maxReply)
	k.replies.Split(wholeLines)
	if c.cfg.Password != "" {
		if _, err := k.ask(ctx, timeout, []byte("AUTH "+c.cfg.Password+"\n"), 1); err != nil {
			return nil, errors.Join(err, k.Close())
		}
	}
	return k, nil
}

// appendWords adds names to a command, in quotes unless they need none.
func appendWords(line []byte, names ...string) []byte {
	for _, name := range names {
		plain := !strings.ContainsAny(name[:1], `"[{#`)
		for i := range len(name) {
			plain = plain && name[i] > ' ' && name[i] <= '~' && name[i] != ':'
		}
		if line = append(line, ' '); plain {
			line = append(line, name...)
		} else {
			line = jsontext.AppendString(line, name)
		}
	}
	return line
}
