package register

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
)

const (
	// maxPending bounds a connection's unanswered operations, sent or not. Further calls wait.
	maxPending = 4 * MaxOps
	// writeSize is the number of bytes at which no further request joins a write.
	writeSize = 64 << 10
	// retiredTimeout is how long a connection may owe a reply once the client uses another server.
	retiredTimeout = checkEvery + stalledHeadStart
)

var errRetired = errors.New("the client has moved to another server")

// A conn carries many requests at once, whose replies come in the order of the requests. It has a
// goroutine that writes, one that reads, and a watchdog.
type conn struct {
	addr    string
	socket  net.Conn
	replies *bufio.Reader
	timeout time.Duration

	ctx          context.Context // ends, with the cause, when the connection fails
	fail         context.CancelCauseFunc
	room         *semaphore.Weighted // for maxPending operations
	wakeWriter   chan struct{}
	wakeWatchdog chan struct{}

	mu           sync.Mutex
	unsent       queue.Queue[*request]
	unanswered   queue.Queue[*request]
	silentSince  time.Time // when a request was last answered, or the connection was last idle
	askingStatus bool      // a request for the status is under way
	fitness      fitness   // by the latest status
	retired      bool      // it ends as soon as it is idle
}

func newConn(ctx context.Context, from *candidate, addr string, timeout time.Duration) *conn {
	c := &conn{
		addr:         addr,
		socket:       from.socket,
		replies:      from.replies,
		timeout:      timeout,
		room:         semaphore.NewWeighted(maxPending),
		wakeWriter:   make(chan struct{}, 1),
		wakeWatchdog: make(chan struct{}, 1),
		fitness:      from.fitness,
	}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	return c
}

func (c *conn) isAlive() bool { return c.ctx.Err() == nil }

// do sends from 1 to MaxOps operations, and sets all of their results.
func (c *conn) do(ctx context.Context, ops []Op, results []Result) {
	r := &request{ops: ops, results: results, done: make(chan struct{})}
	if err := c.enqueue(ctx, r); err != nil {
		r.abort(c.addr, err)
		return
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		c.mu.Lock()
		defer c.mu.Unlock()
		r.abort(c.addr, outcome.Cause(ctx))
	}
}

// enqueue hands a request to the writer, once there is room for it. A connection that fails frees all
// of its room, and so wakes the callers that wait here.
func (c *conn) enqueue(ctx context.Context, r *request) error {
	if err := c.room.Acquire(ctx, int64(len(r.ops))); err != nil {
		return outcome.Cause(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := context.Cause(c.ctx)
	if err == nil && c.retired {
		err = errRetired
	}
	if err != nil {
		c.release(r)
		return err
	}
	c.push(r)
	return nil
}

func (c *conn) release(r *request) { c.room.Release(int64(len(r.ops))) }

// push is called with the lock held.
func (c *conn) push(r *request) {
	if c.isIdle() {
		c.silentSince = time.Now()
	}
	c.unsent.Push(r)
	notify(c.wakeWriter)
}

// isIdle is called with the lock held.
func (c *conn) isIdle() bool { return c.unsent.Len() == 0 && c.unanswered.Len() == 0 }

// askStatus brings lastFitness up to date, without waiting for that.
func (c *conn) askStatus() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.askingStatus {
		c.askingStatus = true
		c.push(&request{done: make(chan struct{})})
	}
}

func (c *conn) lastFitness() fitness {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fitness
}

// silentFor returns how long requests have been waiting, without any being answered.
func (c *conn) silentFor() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isIdle() {
		return 0
	}
	return time.Since(c.silentSince)
}

// retire turns away the requests that have not been sent. The others may still get their replies.
func (c *conn) retire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.retired = true
	c.abortAll(&c.unsent, errRetired)
	c.endIfDrained()
	notify(c.wakeWatchdog)
}

// endIfDrained is called with the lock held.
func (c *conn) endIfDrained() {
	if c.retired && c.isIdle() {
		c.fail(errRetired)
	}
}

// abortAll is called with the lock held.
func (c *conn) abortAll(requests *queue.Queue[*request], cause error) {
	for requests.Len() > 0 {
		r := requests.Pop()
		r.abort(c.addr, cause)
		c.release(r)
	}
}

// run serves the connection until it fails.
func (c *conn) run() {
	var loops sync.WaitGroup
	loops.Go(func() { c.fail(c.writeLoop()) })
	loops.Go(func() { c.fail(c.readLoop()) })
	c.watchdog()
	_ = c.socket.Close()
	loops.Wait()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.abortAll(&c.unanswered, context.Cause(c.ctx))
	c.abortAll(&c.unsent, context.Cause(c.ctx))
}

// watchdog fails the connection if the server stays silent. It returns once the connection has failed.
func (c *conn) watchdog() {
	limit := c.timeout
	for c.isAlive() {
		left := limit - c.silentFor()
		if left <= 0 {
			c.fail(fmt.Errorf("silent for %v", limit))
			return
		}
		select {
		case <-time.After(left):
		case <-c.wakeWatchdog:
			limit = min(limit, retiredTimeout)
		case <-c.ctx.Done():
		}
	}
}

func (c *conn) writeLoop() error {
	var batch []byte
	for c.isAlive() {
		batch = c.gather(batch[:0])
		if len(batch) == 0 {
			c.awaitRequests()
			continue
		}
		if _, err := c.socket.Write(batch); err != nil {
			return err
		}
	}
	return nil
}

func (c *conn) awaitRequests() {
	select {
	case <-c.wakeWriter:
	case <-c.ctx.Done():
	}
	c.mu.Lock()
	concurrent := c.unsent.Len()+c.unanswered.Len() > 1
	c.mu.Unlock()
	if concurrent {
		runtime.Gosched() // so that the callers that are ready to run join this write
	}
}

// gather encodes the requests for one write. It drops those whose callers have given up, since they
// have been told that nothing was applied.
func (c *conn) gather(batch []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.unsent.Len() > 0 && len(batch) < writeSize {
		r := c.unsent.Pop()
		if r.ended {
			c.release(r)
			continue
		}
		batch = r.send(batch)
		c.unanswered.Push(r)
	}
	return batch
}

func (c *conn) readLoop() error {
	for {
		next, err := readReply(c.replies)
		if err != nil {
			return err
		}
		if err := c.deliver(next); err != nil {
			return err
		}
	}
}

// deliver gives a reply to the oldest request that has been sent.
func (c *conn) deliver(next reply) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unanswered.Len() == 0 {
		return errNotRegserver
	}
	r := *c.unanswered.At(0)
	var err error
	if r.asksStatus() {
		c.askingStatus = false
		c.fitness, err = next.fitness()
	} else {
		err = r.take(next)
	}
	if err != nil || !r.isAnswered() {
		return err
	}
	c.silentSince = time.Now()
	c.unanswered.Pop()
	r.end()
	c.release(r)
	c.endIfDrained()
	return nil
}
