package kv

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	dialTimeout = 2 * time.Second
	// redialAfter is how long calls go elsewhere after a server could not be reached.
	redialAfter = 500 * time.Millisecond
)

// A link is a server's client port. It dials when a call needs a connection and there is none.
type link struct {
	env  *clientEnv
	addr string
	name string // the server's, if the client has learnt of it from another
	conn atomic.Pointer[conn]

	mu       sync.Mutex
	dialling chan struct{} // closed when the dial ends; nil unless one is under way
	dialErr  error         // of the last dial
	dialEnd  time.Time     // when the last dial ended
	retired  bool          // it dials no more
}

// ask is [conn.ask], but connects first.
func (l *link) ask(ctx context.Context, words [][]byte) (_ Result, sent bool, _ error) {
	c, err := l.connect(ctx)
	if err != nil {
		return Result{}, false, err
	}
	return c.ask(ctx, words)
}

// post queues a command without waiting for its reply. After an error, it has not been sent.
func (l *link) post(ctx context.Context, words [][]byte) error {
	c, err := l.connect(ctx)
	if err != nil {
		return err
	}
	return c.enqueue(ctx, words, nil)
}

func (l *link) placement(ctx context.Context) (Placement, error) {
	reply, _, err := l.ask(ctx, placementCommand)
	if err != nil {
		return Placement{}, err
	}
	return parsePlacement(reply)
}

// liveConn returns nil unless there is a connection that has not failed.
func (l *link) liveConn() *conn {
	if c := l.conn.Load(); c != nil && c.isAlive() {
		return c
	}
	return nil
}

func (l *link) connect(ctx context.Context) (*conn, error) {
	if c := l.liveConn(); c != nil {
		return c, nil
	}
	l.mu.Lock()
	if c := l.liveConn(); c != nil { // a dial has just ended
		l.mu.Unlock()
		return c, nil
	}
	mustDial := l.mayDial()
	if mustDial {
		l.dialling = make(chan struct{})
	}
	dialling := l.dialling
	lastErr := l.dialErr
	l.mu.Unlock()

	if mustDial {
		started := l.env.workers.spawn(l.serve)
		if !started {
			l.endDial(nil, errClosed)
			return nil, errClosed
		}
	}
	if lastErr != nil {
		return nil, lastErr // nobody waits for another dial of a server that has failed before
	}
	if dialling == nil {
		return nil, errRetired
	}
	return l.awaitDial(ctx, dialling)
}

// mayDial is called with the lock held.
func (l *link) mayDial() bool {
	if l.dialling != nil || l.retired {
		return false
	}
	return l.dialErr == nil || time.Since(l.dialEnd) >= redialAfter
}

func (l *link) awaitDial(ctx context.Context, dialling <-chan struct{}) (*conn, error) {
	select {
	case <-dialling:
	case <-ctx.Done():
		return nil, outcome.Cause(ctx)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conn.Load(), l.dialErr
}

func (l *link) endDial(c *conn, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Calls go elsewhere when a server that the client has learnt of fails, so no caller may see this.
	if l.name != "" && isMisconfigured(err) && !isMisconfigured(l.dialErr) {
		slog.Warn("the kv client cannot use a server", "server", l.name, "address", l.addr, "why", err)
	}
	l.dialErr = err
	l.dialEnd = time.Now()
	if err == nil {
		l.conn.Store(c)
	}
	close(l.dialling)
	l.dialling = nil
}

// isMisconfigured reports whether a dial has failed for a cause that will not pass by itself.
func isMisconfigured(err error) bool {
	return errors.Is(err, ErrAuth) || address.IsTLSFault(err)
}

// retire closes the link for good if it is idle, and reports whether it was.
func (l *link) retire() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.conn.Load()
	switch {
	case l.dialling != nil:
		l.retired = false
	case c == nil:
		l.retired = true
	default:
		l.retired = c.closeIfIdle()
	}
	return l.retired
}

// serve dials, and returns when the dial has failed or the connection has ended.
func (l *link) serve() {
	defer notify(l.env.linkFailed)
	if old := l.conn.Load(); old != nil {
		<-old.ended // so that a Flush cannot miss its failures
	}
	timeout := min(dialTimeout, l.env.cfg.Timeout)
	socket, err := address.Dial(l.env.workers.ctx, l.addr, timeout, l.tlsConfig())
	if err != nil {
		l.endDial(nil, err)
		return
	}
	ctx, cancel := context.WithTimeout(l.env.workers.ctx, timeout)
	defer cancel()
	c := newConn(l.env, socket)
	go c.run()
	err = l.handshake(ctx, c)
	if err != nil {
		c.fail(err)
	}
	l.endDial(c, err)
	<-c.ended
}

// handshake logs in, and makes sure that the address has not led to another store. An address that
// the user has given is trusted to lead to the right one.
func (l *link) handshake(ctx context.Context, c *conn) error {
	if password := l.env.cfg.Password; password != "" {
		reply, _, err := c.ask(ctx, [][]byte{[]byte("AUTH"), []byte(password)})
		if err != nil || reply.Err != nil {
			return errors.Join(err, reply.Err)
		}
	}
	reply, _, err := c.ask(ctx, placementCommand)
	if err != nil {
		return err
	}
	placement, err := parsePlacement(reply)
	if err != nil {
		return err
	}
	if l.env.isOtherGroup(placement.Group) && !slices.Contains(l.env.cfg.Addrs, l.addr) {
		return errors.New("it is not in the group")
	}
	return nil
}
