package kv

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
)

const (
	// A connection has at most maxPending calls unanswered, and maxUnsent bytes unwritten,
	// short of one more call.
	maxPending = 16 << 10
	maxUnsent  = 1 << 20
	// Buffered calls wait for lingerFor, or until there are enough bytes.
	lingerFor = time.Millisecond
	enough    = 32 << 10
)

// A waiter is how a caller gets its answer.
type waiter chan Result

var waiters = sync.Pool{New: func() any { return make(waiter, 1) }}

// A conn carries many calls at once, in RESP.
type conn struct {
	client *Client
	socket net.Conn
	ctx    context.Context // ends, with the cause, when the connection fails
	fail   context.CancelCauseFunc
	ended  chan struct{} // all calls have been told
	wake   chan struct{} // there is something to write
	async  atomic.Int32  // calls of SetAsync that are unanswered
	moved  atomic.Uint64 // counts reads and writes

	mu      sync.Mutex
	unsent  []byte
	ends    []int               // of the calls in it, for NoDelay
	pending queue.Queue[waiter] // nil for SetAsync
	room    chan struct{}       // closed when there may be some again; nil unless it is awaited
	seen    uint64              // moved, when the watchdog last looked
	since   time.Time           // when that was new, or nothing was pending
}

func newConn(c *Client, socket net.Conn) *conn {
	n := &conn{client: c, socket: socket, ended: make(chan struct{}), wake: make(chan struct{}, 1), since: time.Now()}
	n.ctx, n.fail = context.WithCancelCause(c.ctx)
	return n
}

func (n *conn) cause() error {
	if n.client.ctx.Err() != nil {
		return errors.New("the client is closed")
	}
	return context.Cause(n.ctx)
}

func (n *conn) ask(ctx context.Context, words [][]byte, wait bool) (_ Result, sent bool, _ error) {
	var w waiter
	if wait {
		w, _ = waiters.Get().(waiter)
	}
	if err := n.enqueue(ctx, words, w); err != nil || !wait {
		return Result{}, false, err
	}
	var r Result
	var answered bool
	if done := ctx.Done(); done == nil {
		r, answered = <-w
	} else {
		select {
		case r, answered = <-w:
		case <-done:
			return Result{}, true, outcome.Cause(ctx)
		}
	}
	if !answered {
		return Result{}, true, n.cause()
	}
	waiters.Put(w)
	return r, true, nil
}

func (n *conn) enqueue(ctx context.Context, words [][]byte, w waiter) error {
	if ctx.Err() != nil {
		return outcome.Cause(ctx)
	}
	n.mu.Lock()
	for n.ctx.Err() == nil && (n.pending.Len() >= maxPending || len(n.unsent) >= maxUnsent) {
		if n.room == nil {
			n.room = make(chan struct{})
		}
		room := n.room
		n.mu.Unlock()
		select {
		case <-room:
		case <-n.ctx.Done():
		case <-ctx.Done():
			return outcome.Cause(ctx)
		}
		n.mu.Lock()
	}
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return n.cause()
	}
	before := len(n.unsent)
	n.unsent = appendLength(n.unsent, '*', len(words))
	for _, word := range words {
		n.unsent = append(append(appendLength(n.unsent, '$', len(word)), word...), '\r', '\n')
	}
	if n.client.cfg.Buffering == NoDelay {
		n.ends = append(n.ends, len(n.unsent))
	}
	if n.pending.Push(w); w == nil {
		n.async.Add(1)
	}
	if before == 0 || before < enough && len(n.unsent) >= enough {
		select {
		case n.wake <- struct{}{}:
		default:
		}
	}
	return nil
}

func appendLength(buf []byte, kind byte, n int) []byte {
	return append(strconv.AppendInt(append(buf, kind), int64(n), 10), '\r', '\n')
}

// makeRoom is called with the lock held.
func (n *conn) makeRoom() {
	if n.room != nil && n.pending.Len() <= maxPending/2 {
		close(n.room)
		n.room = nil
	}
}

func (n *conn) run() {
	var workers sync.WaitGroup
	workers.Go(func() { n.fail(n.write()) })
	workers.Go(func() { n.fail(n.read()) })
	n.watch()
	_ = n.socket.Close()
	workers.Wait()
	n.mu.Lock()
	pending := n.pending
	n.pending = queue.Queue[waiter]{}
	n.mu.Unlock()
	for pending.Len() > 0 {
		if w := pending.Pop(); w != nil {
			close(w)
		} else {
			n.client.asyncFailed(fmt.Errorf("%w: %s has not answered: %w", ErrUnknown, n.socket.RemoteAddr(), n.cause()))
			n.async.Add(-1)
		}
	}
	close(n.ended)
}

func (n *conn) watch() {
	timeout := n.client.cfg.Timeout
	ticker := time.NewTicker(max(min(timeout/10, askTimeout/4), time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
		if n.silentFor() >= timeout {
			n.fail(fmt.Errorf("no answer in %v", timeout))
		}
	}
}

// silentFor returns for how long calls have waited and nothing has moved, at least.
func (n *conn) silentFor() time.Duration {
	n.mu.Lock()
	defer n.mu.Unlock()
	if moved := n.moved.Load(); moved != n.seen || n.pending.Len() == 0 {
		n.seen, n.since = moved, time.Now()
	}
	return time.Since(n.since)
}

func (n *conn) closeIfIdle() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.pending.Len() == 0 {
		n.fail(errors.New("it is no longer among the servers"))
	}
	return n.pending.Len() == 0 && n.async.Load() == 0
}

// gather lets other calls join those that are unsent.
func (n *conn) gather(linger *time.Timer) {
	n.mu.Lock()
	size, crowded := len(n.unsent), n.pending.Len() > 1
	n.mu.Unlock()
	switch mode := n.client.cfg.Buffering; {
	case size >= enough || size == 0:
	case mode == Dynamic && crowded:
		runtime.Gosched() // for the callers that are ready to run
	case mode == Buffered:
		linger.Reset(lingerFor)
		select {
		case <-linger.C:
		case <-n.wake:
		}
	}
}

func (n *conn) write() error {
	var buf []byte
	var ends []int
	linger := time.NewTimer(lingerFor)
	defer linger.Stop()
	for {
		select {
		case <-n.wake:
		case <-n.ctx.Done():
			return nil
		}
		n.gather(linger)
		n.mu.Lock()
		buf, n.unsent, ends, n.ends = n.unsent, buf[:0], n.ends, ends[:0]
		n.makeRoom()
		n.mu.Unlock()
		for at, next := 0, ends; at < len(buf); {
			end := min(len(buf), at+maxUnsent)
			if len(next) > 0 && next[0] <= end {
				end, next = next[0], next[1:]
			}
			if _, err := n.socket.Write(buf[at:end]); err != nil {
				return err
			}
			if at = end; at < len(buf) && len(buf) > 2*maxUnsent { // a long value is getting through
				n.moved.Add(1)
			}
		}
		if cap(buf) > 4*maxUnsent {
			buf = nil
		}
	}
}

func (n *conn) Read(buf []byte) (int, error) {
	defer n.moved.Add(1)
	return n.socket.Read(buf)
}

var errNotRESP = errors.New("what it says is not a kvserver's reply")

func (n *conn) read() error {
	in := bufio.NewReaderSize(n, 64<<10)
	for {
		r, err := readReply(in)
		if err != nil {
			return err
		}
		n.mu.Lock()
		if n.pending.Len() == 0 {
			n.mu.Unlock()
			return errNotRESP
		}
		w := n.pending.Pop()
		n.makeRoom()
		n.mu.Unlock()
		if w != nil {
			w <- r
			continue
		}
		if r.Err != nil {
			n.client.asyncFailed(r.Err)
		}
		n.async.Add(-1)
	}
}

func readReply(in *bufio.Reader) (r Result, err error) {
	line, err := in.ReadSlice('\n')
	if err != nil {
		return r, err
	}
	text := bytes.TrimRight(line[1:], "\r\n")
	switch line[0] {
	case '+':
	case '-':
		r.Err = replyError(text)
	case 'E': // a refusal, from before the server knew what the client speaks
		return r, replyError(bytes.TrimRight(line, "\r\n"))
	case ':':
		r.OK = string(text) != "0"
	case '$':
		size, err := strconv.Atoi(string(text))
		if err != nil || size < -1 || size > MaxValue {
			return r, errNotRESP
		} else if size >= 0 {
			r.Value = make([]byte, size+2)
			_, err = io.ReadFull(in, r.Value)
			r.Value, r.OK = r.Value[:size], true
		}
		return r, err
	default:
		return r, errNotRESP
	}
	return r, nil
}
