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

// A link is a server's client port, with a connection to it while there is one.
type link struct {
	client *Client
	addr   string
	name   string // the server's, if the client has learnt of it from another
	conn   atomic.Pointer[conn]

	mu       sync.Mutex
	dialling chan struct{} // nil unless it is
	err      error         // of the last dial
	failedAt time.Time
	retired  bool
}

// ask sends a command, and with wait returns its answer. After an error, sent says whether the
// server may have got it.
func (k *link) ask(ctx context.Context, words [][]byte, wait bool) (_ Result, sent bool, _ error) {
	n, err := k.connect(ctx)
	if err != nil {
		return Result{}, false, err
	}
	return n.ask(ctx, words, wait)
}

func (k *link) connect(ctx context.Context) (*conn, error) {
	if n := k.conn.Load(); n != nil && n.ctx.Err() == nil {
		return n, nil
	}
	k.mu.Lock()
	// A server that has failed before is tried again without anybody waiting for that.
	dialling, err := k.dialling, k.err
	start := dialling == nil && !k.retired && (err == nil || time.Since(k.failedAt) >= redialAfter)
	if n := k.conn.Load(); n != nil && n.ctx.Err() == nil {
		k.mu.Unlock()
		return n, nil
	} else if start {
		dialling = make(chan struct{})
		k.dialling = dialling
	}
	k.mu.Unlock()
	switch {
	case start && !k.client.spawn(k.serve):
		k.dialled(nil, errClosed)
		return nil, errClosed
	case err != nil:
		return nil, err
	case dialling == nil:
		return nil, errors.New("it is no longer among the servers")
	}
	select {
	case <-dialling:
	case <-ctx.Done():
		return nil, outcome.Cause(ctx)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.conn.Load(), k.err
}

func (k *link) dialled(n *conn, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.name != "" && isMisconfigured(err) && !isMisconfigured(k.err) { // no caller may ever see it
		slog.Warn("the kv client cannot use a server", "server", k.name, "address", k.addr, "why", err)
	}
	if k.err, k.failedAt = err, time.Now(); err == nil {
		k.conn.Store(n)
	}
	close(k.dialling)
	k.dialling = nil
}

// isMisconfigured reports whether a dial has failed for a cause that will not pass by itself.
func isMisconfigured(err error) bool {
	return errors.Is(err, ErrAuth) || address.IsTLSFault(err)
}

// retire reports whether the link is idle, and then keeps it so.
func (k *link) retire() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	n := k.conn.Load()
	k.retired = k.dialling == nil && (n == nil || n.closeIfIdle())
	return k.retired
}

func (k *link) serve() {
	c := k.client
	defer func() {
		select {
		case c.stale <- struct{}{}:
		default:
		}
	}()
	if old := k.conn.Load(); old != nil {
		<-old.ended // so that a Flush cannot miss its failures
	}
	timeout := min(dialTimeout, c.cfg.Timeout)
	socket, err := address.Dial(c.ctx, k.addr, timeout, k.tlsConfig())
	if err != nil {
		k.dialled(nil, err)
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	n := newConn(c, socket)
	go n.run()
	if err = k.introduce(ctx, n); err != nil {
		n.fail(err)
	}
	k.dialled(n, err)
	<-n.ended
}

// introduce logs in, and makes sure that the address has not led to another store.
func (k *link) introduce(ctx context.Context, n *conn) error {
	c := k.client
	if c.cfg.Password != "" {
		if r, _, err := n.ask(ctx, [][]byte{[]byte("AUTH"), []byte(c.cfg.Password)}, true); err != nil || r.Err != nil {
			return errors.Join(err, r.Err)
		}
	}
	r, _, err := n.ask(ctx, [][]byte{placement}, true)
	if err != nil {
		return err
	}
	l, err := parsePlacement(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && c.group != "" && l.Group != c.group && !slices.Contains(c.cfg.Addrs, k.addr) {
		err = errors.New("it is not in the group")
	}
	return err
}
