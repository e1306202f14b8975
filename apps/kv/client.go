package kv

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/shard"
)

// Buffering is how a [Client] gathers its calls for one server.
type Buffering uint8

const (
	// Dynamic sends a lone call at once, and concurrent ones together.
	Dynamic Buffering = iota
	// Buffered has every call wait up to a millisecond for others.
	Buffered
	// NoDelay sends each call by itself.
	NoDelay
)

const defaultTimeout = 15 * time.Second

var errClosed = fmt.Errorf("%w: the client is closed", ErrUnavailable)

// ClientConfig sets up a [Client].
type ClientConfig struct {
	// Addrs are the client ports of one or more servers, as HOST:PORT. The client learns of the
	// others from them.
	Addrs []string
	// Password and TLS are for ports that need them. Unless TLS has a ServerName, the certificate of a
	// server that the client has learnt of may be for its address, for its name in the group, or for any
	// host in Addrs. One that fails is logged, with slog's default logger.
	Password string
	TLS      *tls.Config
	// Timeout is how long a server may take to answer before it counts as failed. It should
	// exceed the servers' own; the default is 15 s.
	Timeout   time.Duration
	Buffering Buffering
}

// A Client talks to kvservers, and sends each call straight to its key's master, or else
// to any server that it can reach. Its methods are safe for concurrent use, and keep none of
// the bytes that they are given.
//
// A read is tried again elsewhere when its server fails. So is a write that was not sent; one
// that was ends with [ErrUnknown].
type Client struct {
	cfg     ClientConfig
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	workers sync.WaitGroup

	routes atomic.Pointer[routes]
	stale  chan struct{} // the routes should be fetched again
	group  string

	mu     sync.Mutex
	links  map[string]*link // by address
	failed error            // the first, of the calls of SetAsync since the last Flush
}

// Dial returns a client once one of the servers has told it the placement.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout < 0 || cfg.Buffering > NoDelay {
		return nil, fmt.Errorf("%w: a client needs an address, a timeout that is not negative, and one of the three kinds of buffering", ErrSyntax)
	}
	cfg.Addrs, cfg.Timeout = slices.Clone(cfg.Addrs), cmp.Or(cfg.Timeout, defaultTimeout)
	c := &Client{cfg: cfg, links: map[string]*link{}, stale: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	if err := c.discover(ctx); err != nil {
		c.cancel()
		c.workers.Wait()
		return nil, err
	}
	c.workers.Go(c.follow)
	return c, nil
}

// Get returns a key's value, and whether it has one.
func (c *Client) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	r := c.call(ctx, Op{Kind: OpGet, Key: key}, true)
	return r.Value, r.OK, r.Err
}

// Set gives a key a value.
func (c *Client) Set(ctx context.Context, key, value []byte) error {
	return c.call(ctx, Op{Kind: OpSet, Key: key, Value: value}, true).Err
}

// SetAsync is Set that does not wait for the answer, only for room among the calls that are
// under way. [Client.Flush] says whether it has failed since. Later calls for the key take
// effect after it, unless its master changes in between.
func (c *Client) SetAsync(ctx context.Context, key, value []byte) error {
	return c.call(ctx, Op{Kind: OpSet, Key: key, Value: value}, false).Err
}

// Del deletes a key, and reports whether it was there.
func (c *Client) Del(ctx context.Context, key []byte) (bool, error) {
	r := c.call(ctx, Op{Kind: OpDel, Key: key}, true)
	return r.OK, r.Err
}

// CAS is [Store.CAS].
func (c *Client) CAS(ctx context.Context, key, old, value []byte) (bool, error) {
	r := c.call(ctx, Op{Kind: OpCAS, Key: key, Old: old, Value: value}, true)
	return r.OK, r.Err
}

var (
	verbs     = [...][]byte{OpGet: []byte("GET"), OpSet: []byte("SET"), OpDel: []byte("DEL"), OpCAS: []byte("CAS")}
	ping      = []byte("PING")
	placement = []byte("PLACEMENT")
)

func (c *Client) call(ctx context.Context, op Op, wait bool) Result {
	if err := op.check(); err != nil {
		return Result{Err: err}
	}
	words := append(make([][]byte, 0, 4), verbs[op.Kind], op.Key)
	if op.Kind == OpCAS {
		words = append(words, op.Old)
	}
	if op.Kind == OpSet || op.Kind == OpCAS {
		words = append(words, op.Value)
	}
	r := c.routes.Load()
	master := r.masters[shard.PartitionOf(shard.KeyOf(op.Key).Hash, len(r.masters))]
	result := c.attempt(ctx, master, op.Kind, words, wait)
	for i := 0; i < len(r.all) && c.worthRetrying(ctx, result.Err); i++ {
		if r.all[i] != master {
			result = c.attempt(ctx, r.all[i], op.Kind, words, wait)
		}
	}
	return result
}

// worthRetrying is false for a CAS that was refused, which any other server would pass to
// the same master.
func (c *Client) worthRetrying(ctx context.Context, err error) bool {
	return err != nil && errors.Is(err, ErrUnavailable) && err.Error() != errChanging.Error() && ctx.Err() == nil && c.ctx.Err() == nil
}

func (c *Client) attempt(ctx context.Context, k *link, kind Kind, words [][]byte, wait bool) Result {
	answer, sent, err := k.ask(ctx, words, wait)
	switch {
	case err == nil:
		return answer
	case errors.Is(err, ErrAuth), errors.Is(err, ErrUnavailable):
		return Result{Err: err}
	case sent && kind.writes():
		return Result{Err: fmt.Errorf("%w: %s has not answered, so it may or may not take effect: %w", ErrUnknown, k.addr, err)}
	}
	return Result{Err: fmt.Errorf("%w: %s: %w", ErrUnavailable, k.addr, err)}
}

func (c *Client) asyncFailed(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failed = cmp.Or(c.failed, err)
}

// Flush waits until all calls of SetAsync so far have been answered. It returns the first
// failure among them since the last Flush.
func (c *Client) Flush(ctx context.Context) error {
	for _, k := range c.allLinks() {
		if n := k.conn.Load(); n != nil && n.async.Load() > 0 {
			if r, _, err := n.ask(ctx, [][]byte{ping}, true); cmp.Or(err, r.Err) != nil && ctx.Err() != nil {
				return fmt.Errorf("%w: not all writes have been answered: %w", ErrUnknown, outcome.Cause(ctx))
			} else if err != nil {
				<-n.ended // which records them as failed
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.failed
	c.failed = nil
	return err
}

// Close flushes, and ends the connections. Calls that are under way fail.
func (c *Client) Close() error {
	err := c.Flush(c.ctx)
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.workers.Wait()
	return err
}

// spawn runs fn among the workers, unless the client is closed.
func (c *Client) spawn(fn func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil {
		c.workers.Go(fn)
	}
	return c.ctx.Err() == nil
}

// replyError returns the error that a server's reply stands for.
func replyError(text []byte) error {
	if err := outcome.Parse(strings.TrimPrefix(string(text), "ERR ")); err != nil {
		return err
	}
	return fmt.Errorf("%w: the server says %q", ErrUnknown, text)
}
