package register

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/outcome"
)

// ErrAuth means that a server has refused a [Client]'s password, or needs one. Nothing was applied.
var ErrAuth = outcome.ErrAuth

var errClientClosed = errors.New("the client is closed")

// ClientConfig sets up a [Client].
type ClientConfig struct {
	// Addrs are the client ports of the replicas of one group, as HOST:PORT. The first is tried first.
	// The client learns of no others, so list every replica that may become the master.
	Addrs []string
	// Password and TLS are for ports that need them.
	Password string
	TLS      *tls.Config
	// Timeout is how long a server may take to answer before it counts as failed. It should
	// exceed the servers' own; the default is 15 s. It also limits the retries of a call whose
	// context has no deadline.
	Timeout time.Duration
}

// A Client talks to regservers. It keeps to one until that fails, is paused or stops serving, and then
// moves to another. In the modes that have a master, it keeps to the master. Its methods are safe for
// concurrent use, and concurrent calls share one pipelined connection.
//
// A read is tried again until its context ends, and so is any operation that was not sent or that a
// server has refused as unavailable. A write, an add or a CAS that was sent and not answered is never
// sent again. It ends with [ErrUnknown].
type Client struct {
	timeout  time.Duration
	selector *selector
}

// Dial returns a client once one of the servers has answered. That server need not be serving yet.
// The context limits only the dialling.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout < 0 {
		return nil, fmt.Errorf("%w: a client needs an address, and a timeout that is not negative", ErrSyntax)
	}
	cfg.Addrs = slices.Clone(cfg.Addrs)
	cfg.Timeout = cmp.Or(cfg.Timeout, clientport.DefaultTimeout)
	first, err := survey(ctx, cfg, 0, headStart)
	if err != nil {
		return nil, err
	}
	return &Client{timeout: cfg.Timeout, selector: startSelector(cfg, first)}, nil
}

// Close ends the connections. Calls that are under way fail. The error is always nil.
func (c *Client) Close() error {
	c.selector.stop()
	return nil
}

// Read returns the value of a register.
func (c *Client) Read(ctx context.Context, index int) (int64, error) {
	r := c.one(ctx, Op{Kind: OpRead, Index: index})
	return r.Value, r.Err
}

// Write sets a register.
func (c *Client) Write(ctx context.Context, index int, value int64) error {
	return c.one(ctx, Op{Kind: OpWrite, Index: index, Value: value}).Err
}

// Add adds delta to a register and returns the sum. If that would overflow, the
// register keeps its value and the error wraps [ErrRange].
func (c *Client) Add(ctx context.Context, index int, delta int64) (int64, error) {
	r := c.one(ctx, Op{Kind: OpAdd, Index: index, Value: delta})
	return r.Value, r.Err
}

// CAS sets a register to value if it holds old. It returns what the register
// holds afterwards, and whether it was set.
func (c *Client) CAS(ctx context.Context, index int, old, value int64) (current int64, swapped bool, err error) {
	r := c.one(ctx, Op{Kind: OpCAS, Index: index, Old: old, Value: value})
	return r.Value, r.Swapped, r.Err
}

func (c *Client) one(ctx context.Context, op Op) Result { return c.run(ctx, []Op{op})[0] }

// Do sends up to [MaxOps] operations together, and returns one result for each. An operation that fails
// does not stop the rest.
//
// The operations that succeed take effect in order; over a quorum, that holds for each register. To keep
// the order, Do does not retry an operation once a later write may have taken effect. Unlike
// [Array.Submit], Do is not atomic: other callers' operations may come in between.
func (c *Client) Do(ctx context.Context, ops ...Op) []Result {
	if len(ops) > MaxOps {
		err := fmt.Errorf("%w: a call takes at most %d operations, not %d", ErrLimit, MaxOps, len(ops))
		results := make([]Result, len(ops))
		failAll(results, err)
		return results
	}
	if !slices.ContainsFunc(ops, hasNoCommand) {
		return c.run(ctx, ops)
	}
	answers := c.run(ctx, slices.DeleteFunc(slices.Clone(ops), hasNoCommand))
	results := make([]Result, len(ops))
	for i, op := range ops {
		if hasNoCommand(op) {
			results[i].Err = fmt.Errorf("%w: there is no operation of kind %d", ErrRange, op.Kind)
		} else {
			results[i] = answers[0]
			answers = answers[1:]
		}
	}
	return results
}

// run sends operations to the chosen server, and sends again those that are safe to retry.
func (c *Client) run(ctx context.Context, ops []Op) []Result {
	results := make([]Result, len(ops))
	var retrying context.Context
	for from := 0; from < len(ops); {
		chosen := c.selector.current.Load()
		chosen.attempt(ctx, ops[from:], results[from:])
		from += firstToRetry(ops[from:], results[from:])
		if from == len(ops) {
			break
		}
		if retrying == nil {
			var cancel context.CancelFunc
			retrying, cancel = c.retryContext(ctx)
			defer cancel()
		}
		if err := c.selector.awaitNext(retrying, chosen); err != nil {
			stopRetrying(results[from:], err)
			break
		}
	}
	return results
}

// retryContext returns a context that ends when a call is to make no further attempt.
func (c *Client) retryContext(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, hasDeadline := ctx.Deadline(); hasDeadline {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, c.timeout, fmt.Errorf("no server took it in %v", c.timeout))
}

// firstToRetry returns the index from which all operations are to be sent again, or len(ops) if none
// are. That is the first unavailable operation after the last write that may have taken effect. The
// reads that follow it are repeated even if they have succeeded, since they must see its effect.
func firstToRetry(ops []Op, results []Result) int {
	first := len(ops)
	for i, op := range slices.Backward(ops) {
		err := results[i].Err
		mayHaveRun := err == nil || errors.Is(err, ErrUnknown)
		if op.Kind != OpRead && mayHaveRun {
			break
		}
		if errors.Is(err, ErrUnavailable) {
			first = i
		}
	}
	return first
}

// stopRetrying adds to each unavailable result why there is no further attempt, unless it says so already.
func stopRetrying(results []Result, cause error) {
	reason := cmp.Or(errors.Unwrap(cause), cause) // the context's own error, if a context has ended
	for i, r := range results {
		if errors.Is(r.Err, ErrUnavailable) && !errors.Is(r.Err, reason) {
			results[i].Err = fmt.Errorf("%w (gave up: %w)", r.Err, cause)
		}
	}
}

func failAll(results []Result, err error) {
	for i := range results {
		results[i] = Result{Err: err}
	}
}
