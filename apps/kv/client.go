package kv

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/outcome"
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
// When a server fails, a read is tried again elsewhere, and so is a write that was not yet sent. A
// write that was sent ends with [ErrUnknown].
type Client struct {
	env    *clientEnv
	router *router
}

// Dial returns a client once one of the servers has told it the placement.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout < 0 || cfg.Buffering > NoDelay {
		return nil, fmt.Errorf("%w: a client needs an address, a timeout that is not negative, "+
			"and one of the three kinds of buffering", ErrSyntax)
	}
	cfg.Addrs = slices.Clone(cfg.Addrs)
	cfg.Timeout = cmp.Or(cfg.Timeout, clientport.DefaultTimeout)
	env := newClientEnv(cfg)
	c := &Client{env: env, router: &router{env: env, links: map[string]*link{}}}
	if err := c.router.discover(ctx); err != nil {
		env.workers.stop()
		return nil, err
	}
	env.workers.spawn(c.router.follow)
	return c, nil
}

// Get returns a key's value, and whether it has one.
func (c *Client) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	r := c.call(ctx, Op{Kind: OpGet, Key: key}, awaitReply)
	return r.Value, r.OK, r.Err
}

// Set gives a key a value.
func (c *Client) Set(ctx context.Context, key, value []byte) error {
	return c.call(ctx, Op{Kind: OpSet, Key: key, Value: value}, awaitReply).Err
}

// SetAsync is Set that does not wait for the answer, only for room among the calls that are
// under way. [Client.Flush] says whether it has failed since. Later calls for the key take
// effect after it, unless its master changes in between.
func (c *Client) SetAsync(ctx context.Context, key, value []byte) error {
	return c.call(ctx, Op{Kind: OpSet, Key: key, Value: value}, async).Err
}

// Del deletes a key, and reports whether it was there.
func (c *Client) Del(ctx context.Context, key []byte) (bool, error) {
	r := c.call(ctx, Op{Kind: OpDel, Key: key}, awaitReply)
	return r.OK, r.Err
}

// CAS gives a key a value if it holds old, and reports whether it did. See [Store.CAS].
func (c *Client) CAS(ctx context.Context, key, old, value []byte) (bool, error) {
	r := c.call(ctx, Op{Kind: OpCAS, Key: key, Old: old, Value: value}, awaitReply)
	return r.OK, r.Err
}

// A callMode says whether a call waits for its reply.
type callMode bool

const (
	awaitReply callMode = true
	async      callMode = false
)

// call sends an operation to its key's master. While that is safe and may help, it then tries each
// of the other servers.
func (c *Client) call(ctx context.Context, op Op, mode callMode) Result {
	if err := op.check(); err != nil {
		return Result{Err: err}
	}
	words := appendWords(make([][]byte, 0, maxWords), &op)
	routes := c.router.routes.Load()
	master := routes.masterOf(op.Key)
	result := attempt(ctx, master, op.Kind, words, mode)
	for _, other := range routes.all {
		if !c.isWorthRetrying(ctx, result.Err) {
			break
		}
		if other != master {
			result = attempt(ctx, other, op.Kind, words, mode)
		}
	}
	return result
}

func (c *Client) isWorthRetrying(ctx context.Context, err error) bool {
	if err == nil || !errors.Is(err, ErrUnavailable) {
		return false
	}
	// Any other server would pass a refused CAS to the same master. The error has come over the
	// wire, so only its text tells.
	if err.Error() == errChanging.Error() {
		return false
	}
	return ctx.Err() == nil && !c.env.workers.isStopping()
}

// attempt sends a command to one server. Its error says whether the command may have taken effect.
func attempt(ctx context.Context, l *link, kind Kind, words [][]byte, mode callMode) Result {
	var reply Result
	var sent bool
	var err error
	if mode == async {
		err = l.post(ctx, words)
	} else {
		reply, sent, err = l.ask(ctx, words)
	}
	switch {
	case err == nil:
		return reply
	case errors.Is(err, ErrAuth), errors.Is(err, ErrUnavailable):
		return Result{Err: err}
	case sent && kind.writes():
		err = fmt.Errorf("%w: %s has not answered, so it may or may not take effect: %w", ErrUnknown, l.addr, err)
		return Result{Err: err}
	default:
		return Result{Err: fmt.Errorf("%w: %s: %w", ErrUnavailable, l.addr, err)}
	}
}

// Flush waits until all calls of SetAsync so far have been answered. It returns the first
// failure among them since the last Flush.
func (c *Client) Flush(ctx context.Context) error {
	for _, l := range c.router.allLinks() {
		connection := l.conn.Load()
		if connection == nil || connection.asyncPending.Load() <= 0 {
			continue
		}
		// Replies come in order, so the reply to a ping comes after those to all earlier calls.
		reply, _, err := connection.ask(ctx, pingCommand)
		pingFailed := err != nil || reply.Err != nil
		if pingFailed && ctx.Err() != nil {
			return fmt.Errorf("%w: not all writes have been answered: %w", ErrUnknown, outcome.Cause(ctx))
		}
		if err != nil {
			<-connection.ended // by then it has recorded its calls as failed
		}
	}
	return c.env.asyncFailure.take()
}

// Close flushes, and ends the connections. Calls that are under way fail.
func (c *Client) Close() error {
	err := c.Flush(c.env.workers.ctx)
	c.env.workers.stop()
	return err
}

// Placements asks all servers for their placements, and returns those that come before ctx ends.
// The first is from the server whose placement the client routes by, if that has answered.
func (c *Client) Placements(ctx context.Context) []Placement {
	links := c.router.routes.Load().all
	placements := make([]Placement, len(links))
	var askers sync.WaitGroup
	for i, l := range links {
		askers.Go(func() { placements[i], _ = l.placement(ctx) }) // one that fails is left out
	}
	askers.Wait()
	return slices.DeleteFunc(placements, func(p Placement) bool { return !p.hasJoined() })
}
