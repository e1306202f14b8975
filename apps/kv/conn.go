package kv

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
)

const (
	// maxPending bounds a connection's unanswered calls.
	maxPending = 16 << 10
	// maxUnsent bounds its unwritten bytes. The last call may go beyond it.
	maxUnsent = 1 << 20
	// Buffered calls wait for lingerFor, or until they have fullBatch bytes.
	lingerFor = time.Millisecond
	fullBatch = 32 << 10
)

var errRetired = errors.New("it is no longer among the servers")

// A waiter is how a caller gets its answer. It is closed if the connection fails first.
type waiter chan Result

var waiters = sync.Pool{New: func() any { return make(waiter, 1) }}

// A conn carries many calls at once, whose replies come in the order of the calls. It has a
// goroutine that writes, one that reads, and a watchdog.
type conn struct {
	env    *clientEnv
	socket net.Conn
	ctx    context.Context // ends, with the cause, when the connection fails
	fail   context.CancelCauseFunc
	ended  chan struct{} // closed once it has failed and all its calls have been told
	wake   chan struct{} // tells the writer that there is something to write

	asyncPending atomic.Int32  // calls of SetAsync that are unanswered
	progress     atomic.Uint64 // counts reads, and the writes of long values

	mu           sync.Mutex
	unsent       []byte
	callEnds     []int               // where each call ends in unsent; kept only for NoDelay
	pending      queue.Queue[waiter] // nil for a call of SetAsync
	room         chan struct{}       // closed when there may be room again; nil unless it is awaited
	lastProgress uint64              // progress, when silentFor last looked
	silentSince  time.Time           // when that had last changed, or nothing was pending
}

func newConn(env *clientEnv, socket net.Conn) *conn {
	c := &conn{
		env:         env,
		socket:      socket,
		ended:       make(chan struct{}),
		wake:        make(chan struct{}, 1),
		silentSince: time.Now(),
	}
	c.ctx, c.fail = context.WithCancelCause(env.workers.ctx)
	return c
}

func (c *conn) isAlive() bool { return c.ctx.Err() == nil }

// cause returns why the connection has failed.
func (c *conn) cause() error {
	if c.env.workers.isStopping() {
		return errors.New("the client is closed")
	}
	return context.Cause(c.ctx)
}

// ask sends a command and returns its reply. After an error, sent says whether the server may have
// got the command.
func (c *conn) ask(ctx context.Context, words [][]byte) (_ Result, sent bool, _ error) {
	w, _ := waiters.Get().(waiter)
	if err := c.enqueue(ctx, words, w); err != nil {
		return Result{}, false, err
	}
	var reply Result
	var answered bool
	if done := ctx.Done(); done == nil {
		reply, answered = <-w // cheaper than a select
	} else {
		select {
		case reply, answered = <-w:
		case <-done:
			return Result{}, true, outcome.Cause(ctx)
		}
	}
	if !answered {
		return Result{}, true, c.cause()
	}
	waiters.Put(w)
	return reply, true, nil
}

// enqueue hands a command to the writer, once there is room for it. Without a waiter, the call's
// failure is kept for [Client.Flush].
func (c *conn) enqueue(ctx context.Context, words [][]byte, w waiter) error {
	if ctx.Err() != nil {
		return outcome.Cause(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.isAlive() && c.isFull() {
		if err := c.awaitRoom(ctx); err != nil {
			return err
		}
	}
	if !c.isAlive() {
		return c.cause()
	}

	before := len(c.unsent)
	c.unsent = clientport.AppendCommand(c.unsent, words)
	if c.env.cfg.Buffering == NoDelay {
		c.callEnds = append(c.callEnds, len(c.unsent))
	}
	c.pending.Push(w)
	if w == nil {
		c.asyncPending.Add(1)
	}
	fillsBatch := before < fullBatch && len(c.unsent) >= fullBatch
	if before == 0 || fillsBatch {
		notify(c.wake)
	}
	return nil
}

// isFull is called with the lock held.
func (c *conn) isFull() bool { return c.pending.Len() >= maxPending || len(c.unsent) >= maxUnsent }

// awaitRoom is called with the lock held, and releases it while it waits. It also returns when the
// connection fails.
func (c *conn) awaitRoom(ctx context.Context) error {
	if c.room == nil {
		c.room = make(chan struct{})
	}
	room := c.room
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-room:
	case <-c.ctx.Done():
	case <-ctx.Done():
		return outcome.Cause(ctx)
	}
	return nil
}

// announceRoom is called with the lock held.
func (c *conn) announceRoom() {
	if c.room != nil && c.pending.Len() <= maxPending/2 {
		close(c.room)
		c.room = nil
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
	c.failPending()
	close(c.ended)
}

func (c *conn) failPending() {
	c.mu.Lock()
	pending := c.pending
	c.pending = queue.Queue[waiter]{}
	c.mu.Unlock()
	for pending.Len() > 0 {
		w := pending.Pop()
		if w != nil {
			close(w)
		} else {
			c.endAsync(fmt.Errorf("%w: %s has not answered: %w", ErrUnknown, c.socket.RemoteAddr(), c.cause()))
		}
	}
}

// endAsync ends a call of SetAsync. It records a failure first, so that a Flush that finds no call
// pending cannot miss the failure.
func (c *conn) endAsync(err error) {
	if err != nil {
		c.env.asyncFailure.report(err)
	}
	c.asyncPending.Add(-1)
}

// watchdog fails the connection if the server stays silent. It returns once the connection has failed.
func (c *conn) watchdog() {
	timeout := c.env.cfg.Timeout
	period := min(timeout/10, askTimeout/4)
	ticker := time.NewTicker(max(period, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-c.ctx.Done():
			return
		}
		if c.silentFor() >= timeout {
			c.fail(fmt.Errorf("no answer in %v", timeout))
		}
	}
}

// silentFor returns a lower bound on how long calls have been waiting without any progress.
func (c *conn) silentFor() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	progress := c.progress.Load()
	if progress != c.lastProgress || c.pending.Len() == 0 {
		c.lastProgress = progress
		c.silentSince = time.Now()
	}
	return time.Since(c.silentSince)
}

// closeIfIdle closes the connection unless a call is waiting, and reports whether all calls have ended.
func (c *conn) closeIfIdle() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending.Len() > 0 {
		return false
	}
	c.fail(errRetired)
	return c.asyncPending.Load() == 0
}

func (c *conn) writeLoop() error {
	var batch []byte
	var callEnds []int
	linger := time.NewTimer(lingerFor)
	defer linger.Stop()
	for {
		select {
		case <-c.wake:
		case <-c.ctx.Done():
			return nil
		}
		c.gather(linger)

		// Swap buffers with the callers, who fill one while the other is being written.
		c.mu.Lock()
		batch, c.unsent = c.unsent, batch[:0]
		callEnds, c.callEnds = c.callEnds, callEnds[:0]
		c.announceRoom()
		c.mu.Unlock()

		if err := c.writeBatch(batch, callEnds); err != nil {
			return err
		}
		if cap(batch) > 4*maxUnsent {
			batch = nil // a long value has made it too large to keep
		}
	}
}

// gather lets other calls join those that are unsent.
func (c *conn) gather(linger *time.Timer) {
	c.mu.Lock()
	size := len(c.unsent)
	concurrent := c.pending.Len() > 1
	c.mu.Unlock()
	if size == 0 || size >= fullBatch {
		return
	}
	switch c.env.cfg.Buffering {
	case Dynamic:
		if concurrent {
			runtime.Gosched() // for the callers that are ready to run
		}
	case Buffered:
		linger.Reset(lingerFor)
		select {
		case <-linger.C:
		case <-c.wake:
		}
	}
}

// writeBatch writes at most maxUnsent bytes at a time, and also ends a write at each of callEnds.
func (c *conn) writeBatch(batch []byte, callEnds []int) error {
	hasLongValue := len(batch) > 2*maxUnsent
	for written := 0; written < len(batch); {
		end := min(len(batch), written+maxUnsent)
		if len(callEnds) > 0 && callEnds[0] <= end {
			end = callEnds[0]
			callEnds = callEnds[1:]
		}
		if _, err := c.socket.Write(batch[written:end]); err != nil {
			return err
		}
		written = end
		if hasLongValue && written < len(batch) {
			c.progress.Add(1) // the server cannot answer yet, but the value is getting through
		}
	}
	return nil
}

// Read reads from the socket, and counts that as progress.
func (c *conn) Read(buf []byte) (int, error) {
	defer c.progress.Add(1)
	return c.socket.Read(buf)
}

func (c *conn) readLoop() error {
	in := bufio.NewReaderSize(c, 64<<10)
	for {
		reply, err := readReply(in)
		if err != nil {
			return err
		}
		c.mu.Lock()
		if c.pending.Len() == 0 {
			c.mu.Unlock()
			return errNotRESP
		}
		w := c.pending.Pop()
		c.announceRoom()
		c.mu.Unlock()

		if w != nil {
			w <- reply
		} else {
			c.endAsync(reply.Err)
		}
	}
}
