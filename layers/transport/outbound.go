package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A link is one attempt at a connection to a peer, and what waits for it.
type link struct {
	addr   netip.AddrPort
	cancel context.CancelCauseFunc

	// These belong to the stack's goroutine.
	batch     []stack.Message
	batchCost int
	used      bool

	established atomic.Bool

	mu     sync.Mutex
	queue  []stack.Message
	queued int // cost of the queue
	ready  chan struct{}
}

func (l *layer) open(addr netip.AddrPort) *link {
	ctx, cancel := context.WithCancelCause(l.ctx)
	k := &link{addr: addr, cancel: cancel, ready: make(chan struct{}, 1)}
	l.links[addr] = k
	l.workers.Go(func() {
		cancel(l.serve(ctx, k))
		cause, detail := classify(context.Cause(ctx))
		if k.addr.Addr().Is4() != l.id.addr.Addr().Is4() && cause == layers.Broken {
			detail += fmt.Sprintf(", and it advertises %s where this server advertises %s", family(k.addr), family(l.id.addr))
		}
		_ = l.port.Post(l.ctx, func() { l.drop(k, cause, detail) }) // fails only once the stack stops
	})
	return k
}

// handOver passes the batch to the writer. It reports false if there is no room.
func (k *link) handOver() bool {
	k.mu.Lock()
	k.queue = append(k.queue, k.batch...)
	k.queued += k.batchCost
	fits := k.queued <= maxQueued
	k.mu.Unlock()
	clear(k.batch)
	k.batch, k.batchCost = k.batch[:0], 0
	select {
	case k.ready <- struct{}{}:
	default:
	}
	return fits
}

// serve connects and writes until the link fails.
func (l *layer) serve(ctx context.Context, k *link) error {
	raw, err := (&net.Dialer{Timeout: l.timeouts.Dial}).DialContext(ctx, "tcp", k.addr.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	_ = raw.SetDeadline(time.Now().Add(l.timeouts.Handshake))
	conn, err := l.id.introduce(raw)
	if err != nil {
		return err
	}
	k.established.Store(true)
	defer l.id.keys.whenRevoked(conn, func() { k.cancel(errors.New("its key is no longer accepted")) })()
	_ = conn.SetDeadline(time.Time{})
	l.workers.Go(func() { k.cancel(hearHeartbeats(conn, l.timeouts.Connection)) })

	w := frameWriter{out: conn}
	var msgs []stack.Message
	for {
		select {
		case <-k.ready:
		case <-ctx.Done():
			return nil
		}
		k.mu.Lock()
		msgs, k.queue, k.queued = k.queue, msgs[:0], 0
		k.mu.Unlock()
		if err := w.write(msgs); err != nil {
			return err
		}
		clear(msgs)
	}
}

func hearHeartbeats(conn net.Conn, timeout time.Duration) error {
	var buf [16]byte
	for {
		_ = conn.SetReadDeadline(time.Now().Add(timeout))
		if _, err := conn.Read(buf[:]); err != nil {
			return err
		}
	}
}

// wsaConnRefused is what Windows returns in place of ECONNREFUSED.
const wsaConnRefused = syscall.Errno(10061)

func classify(err error) (layers.Cause, string) {
	var refused refusal
	var errno syscall.Errno
	switch {
	case errors.As(err, &refused):
		return layers.Foreign, refused.Error()
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, wsaConnRefused):
		return layers.Vacant, "connection refused"
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, context.DeadlineExceeded):
		return layers.Broken, "no answer in time"
	case errors.Is(err, io.EOF):
		return layers.Broken, "connection closed"
	case errors.As(err, &errno): // without the port numbers, which differ each time
		return layers.Broken, errno.Error()
	}
	return layers.Broken, err.Error()
}
