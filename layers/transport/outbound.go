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
	batch     []stack.Message // the datagrams of this turn
	batchCost int
	used      bool // since closeIdle last ran

	established atomic.Bool // the handshake has succeeded

	// These carry datagrams from the stack's goroutine to the writer's.
	mu     sync.Mutex
	queue  []stack.Message
	queued int // cost of the queue
	ready  chan struct{}
}

// open adds a link, and starts the goroutine that dials it and writes to it.
func (l *layer) open(addr netip.AddrPort) *link {
	ctx, cancel := context.WithCancelCause(l.ctx)
	k := &link{addr: addr, cancel: cancel, ready: make(chan struct{}, 1)}
	l.links[addr] = k
	l.workers.Go(func() {
		err := l.serveOutbound(ctx, k)
		cancel(err) // unless something else has ended the link first, and so is the cause
		cause, detail := classify(context.Cause(ctx))
		theirs, ours := family(k.addr), family(l.id.addr)
		if theirs != ours && cause == layers.Broken {
			detail += fmt.Sprintf(", and it advertises %s where this server advertises %s", theirs, ours)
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

// takeQueue returns the datagrams that wait for the writer. The queue goes on in spare's storage.
func (k *link) takeQueue(spare []stack.Message) []stack.Message {
	k.mu.Lock()
	defer k.mu.Unlock()
	msgs := k.queue
	k.queue = spare[:0]
	k.queued = 0
	return msgs
}

// serveOutbound connects, and writes until the link fails.
func (l *layer) serveOutbound(ctx context.Context, k *link) error {
	dialer := net.Dialer{Timeout: l.timeouts.Dial}
	raw, err := dialer.DialContext(ctx, "tcp", k.addr.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	_ = raw.SetDeadline(time.Now().Add(l.timeouts.Handshake))
	conn, err := l.id.handshakeAsDialler(raw)
	if err != nil {
		return err
	}
	k.established.Store(true)
	stopWatchingKey := l.id.keys.whenRevoked(conn, func() { k.cancel(errors.New("its key is no longer accepted")) })
	defer stopWatchingKey()
	_ = conn.SetDeadline(time.Time{})
	l.workers.Go(func() { k.cancel(readHeartbeats(conn, l.timeouts.Connection)) })

	w := frameWriter{out: conn}
	var msgs []stack.Message
	for {
		select {
		case <-k.ready:
		case <-ctx.Done():
			return nil
		}
		msgs = k.takeQueue(msgs)
		if err := w.write(msgs); err != nil {
			return err
		}
		clear(msgs)
	}
}

func readHeartbeats(conn net.Conn, timeout time.Duration) error {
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

// classify says what the error of a link shows about the peer, and how to tell an operator.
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
