package transport

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/accept"
	"github.com/pilha-go/pilha/internal/descriptors"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// readsAhead bounds the reads of one connection that wait for the stack.
const readsAhead = 4

func (l *layer) accept(tcp net.Listener) {
	slots := make(chan struct{}, descriptors.Divide().Inbound)
	accept.Loop(l.ctx, tcp, l.port.Log(), func(conn net.Conn) {
		select {
		case slots <- struct{}{}:
			l.workers.Go(func() { l.serveInbound(&inbound{Conn: conn, slots: slots}) })
		default:
			if l.crowded.Due() {
				l.port.Log().Warn("closing connections to the group's port, as there are too many", "limit", cap(slots))
			}
			_ = conn.Close()
		}
	})
}

// An inbound is an accepted connection whose first byte has been looked at.
type inbound struct {
	net.Conn
	first   []byte        // that byte, until Read has returned it
	slots   chan struct{} // the connection holds one of these until it is closed
	release sync.Once
}

func (c *inbound) Read(buf []byte) (int, error) {
	if n := copy(buf, c.first); n > 0 {
		c.first = nil
		return n, nil
	}
	return c.Conn.Read(buf)
}

func (c *inbound) Close() error {
	c.release.Do(func() { <-c.slots })
	return c.Conn.Close()
}

// serveInbound looks at a connection's first byte, and then either reads it as a link or hands it
// to gossip.
func (l *layer) serveInbound(conn *inbound) {
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	keepOpen := context.AfterFunc(ctx, func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(l.timeouts.Handshake))
	conn.first = make([]byte, 1)
	if _, err := io.ReadFull(conn.Conn, conn.first); err != nil {
		return
	}
	if conn.first[0] != magic[0] {
		select {
		case l.streams <- conn:
			keepOpen() // gossip closes it
		case <-time.After(l.timeouts.Handshake):
		case <-ctx.Done():
		}
		return
	}
	secured, peer, err := l.id.handshakeAsListener(conn)
	l.logHandshake(conn.RemoteAddr(), peer, err)
	if err == nil {
		stopWatchingKey := l.id.keys.whenRevoked(secured, cancel)
		defer stopWatchingKey()
		_ = conn.SetDeadline(time.Time{})
		l.workers.Go(func() {
			sendHeartbeats(ctx, secured)
			cancel()
		})
		err = l.read(ctx, secured, peer)
	}
	l.port.Log().Debug("a connection has ended", "from", conn.RemoteAddr(), "why", err)
}

func sendHeartbeats(ctx context.Context, conn net.Conn) {
	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if _, err := conn.Write([]byte{0}); err != nil {
			return
		}
	}
}

// read passes a link's frames to the stack until the link fails. While a frame is slow to come in,
// it sends [layers.Arriving] instead.
func (l *layer) read(ctx context.Context, conn net.Conn, peer netip.AddrPort) error {
	r := frameReader{in: conn}
	ahead := make(chan struct{}, readsAhead)
	for {
		now := time.Now()
		bufferedBefore := len(r.unread)
		_ = conn.SetReadDeadline(now.Add(3 * idleTimeout)) // the dialler closes an idle link long before
		frames, err := r.next(now.Add(l.timeouts.Tick))
		if err != nil {
			return err
		}
		arriving := layers.Arriving{Peer: peer, Bytes: len(r.unread) - bufferedBefore}
		select {
		case ahead <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		err = l.port.Post(ctx, func() {
			<-ahead
			if len(frames) == 0 {
				stack.Up(l.port, arriving)
			}
			for _, f := range frames {
				stack.Up(l.port, layers.Datagram{Peer: peer, Msg: stack.NewMessage(f)})
			}
		})
		if err != nil {
			return err
		}
	}
}
