package console

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/cmd/internal/budget"
	"github.com/pilha-go/pilha/internal/accept"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/reminder"
)

const (
	// loginTime is how long a client has for its TLS handshake and its AUTH.
	loginTime = 10 * time.Second
	// maxBeforeAuth is how many bytes it may send until then.
	maxBeforeAuth = 16 << 10
	// lingerTime is how long a connection that is being closed gets for its
	// last replies.
	lingerTime = time.Second
	// firstByteTime is how long a refusal waits to see whether the client speaks RESP.
	firstByteTime = 250 * time.Millisecond
)

// A Port serves the connections to a client port. Its fields must not change once it serves.
type Port struct {
	Open     func() Session
	Password func() string // if set, a connection must AUTH with what it returns before anything else
	TLS      *tls.Config   // if set, connections use TLS
	// MaxClients bounds the connections, and MaxRefusals those beyond the limit that are being
	// told why they are refused.
	MaxClients, MaxRefusals int
	// Budget is the memory for all of their buffers.
	Budget *budget.Pool

	clients, refusing          atomic.Int64 // the connections that are being served, and refused
	accepted, refused, stalled atomic.Int64 // totals, for Counts
	// These keep each kind of warning from flooding the log.
	refusalLog, stallLog, handshakeLog reminder.Reminder
}

// Counts are the figures of a port.
type Counts struct {
	Clients int64 // connected at present
	// Refused counts the connections beyond the limit, and Stalled the times that a client has lost a
	// command or its connection for stalling while memory was short.
	Accepted, Refused, Stalled int64
}

// Counts is safe for concurrent use.
func (p *Port) Counts() Counts {
	return Counts{
		Clients:  p.clients.Load(),
		Accepted: p.accepted.Load(),
		Refused:  p.refused.Load(),
		Stalled:  p.stalled.Load(),
	}
}

// Serve answers the connections to ln, each with a session of its own, until
// ctx ends. It then closes ln, and returns when all connections have ended.
func (p *Port) Serve(ctx context.Context, ln net.Listener) {
	stopWatching := context.AfterFunc(ctx, func() { _ = ln.Close() })
	defer stopWatching()
	var conns sync.WaitGroup
	defer conns.Wait()
	spawn := func(count *atomic.Int64, conn net.Conn, handle func(context.Context, net.Conn)) {
		count.Add(1)
		conns.Go(func() {
			if p.TLS != nil {
				handle(ctx, tls.Server(conn, p.TLS))
			} else {
				handle(ctx, conn)
			}
			_ = conn.Close()
			count.Add(-1)
		})
	}
	accept.Loop(ctx, ln, slog.Default(), func(conn net.Conn) {
		if p.clients.Load() < int64(p.MaxClients) {
			spawn(&p.clients, conn, p.serve)
			return
		}
		refused := p.refused.Add(1)
		if p.refusalLog.Due() {
			slog.Warn("refusing clients, as there are too many; see --max-clients",
				"limit", p.MaxClients, "from", conn.RemoteAddr(), "refused_so_far", refused,
				"event", logevent.ServerTooManyClients)
		}
		if p.refusing.Load() < int64(p.MaxRefusals) {
			spawn(&p.refusing, conn, p.refuse)
			return
		}
		if p.TLS == nil { // a new socket's buffer has room, so this does not block
			writeRefusal(conn, '*', p.tooMany())
		}
		_ = conn.Close()
	})
}

// linger lets the client finish. Closing with input unread would reset the
// connection, and with it the replies that the client has not read yet.
func linger(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, conn)
	}
}

// serve is the life of one connection. The client has loginTime to finish TLS and AUTH.
func (p *Port) serve(ctx context.Context, conn net.Conn) {
	c := &client{conn: conn, stalled: func() { p.noteStall(conn) }}
	stopWatching := context.AfterFunc(ctx, func() { c.expire(lingerTime) })
	defer stopWatching()
	loginTimer := time.AfterFunc(loginTime, func() { c.expire(0) })
	defer loginTimer.Stop()
	err := p.handshake(ctx, conn)
	if err == nil {
		err = p.converse(ctx, c, func() { loginTimer.Stop() })
	}
	if err != nil {
		slog.Debug("a client's connection has ended", "from", conn.RemoteAddr(), "why", err)
		return
	}
	linger(conn)
}

// converse answers a client's commands. It calls admitted once the client needs no password any more.
func (p *Port) converse(ctx context.Context, c *client, admitted func()) error {
	account := p.Budget.Open(c)
	defer account.Close()
	ahead := &lookahead{rest: c, room: account.NewClaim()}
	in := &io.LimitedReader{R: ahead, N: maxBeforeAuth}
	out := &Replies{w: c, room: account.NewClaim(), Queued: account.NewClaim(), Results: account.NewClaim()}
	g := &gate{Session: p.Open(), id: p.accepted.Add(1), password: p.Password}
	g.opened = func() {
		admitted()
		in.N = math.MaxInt64
	}
	if p.Password == nil { // with a password, redis-cli begins with an AUTH in RESP
		g.admit()
		out.resp = ahead.detectPipeMode(c)
	}
	lines := &lineReader{in: in, room: account.NewClaim()}
	conv := conversation{lines: lines, session: g, out: out, checkLine: refuseHTTP(), client: c}
	return conv.run(ctx)
}

func (p *Port) noteStall(conn net.Conn) {
	stalled := p.stalled.Add(1)
	if p.stallLog.Due() {
		slog.Warn("taking memory back from stalled clients, as others are waiting for it",
			"client", conn.RemoteAddr(), "budget_bytes", p.Budget.Limit(), "stalled_so_far", stalled,
			"event", logevent.ServerReclaimingMemory)
	}
}

// handshake runs the TLS handshake, if the port has TLS. A client that has not tried TLS is told so in the clear.
func (p *Port) handshake(ctx context.Context, conn net.Conn) error {
	secure, ok := conn.(*tls.Conn)
	if !ok {
		return nil
	}
	err := secure.HandshakeContext(ctx)
	var plain tls.RecordHeaderError
	isProbe := errors.Is(err, io.EOF) || ctx.Err() != nil // such as a check that the port is open
	switch {
	case errors.As(err, &plain) && plain.Conn != nil:
		writeRefusal(plain.Conn, plain.RecordHeader[0], "auth: this port speaks TLS")
		linger(plain.Conn)
	case err != nil && !isProbe:
		if p.handshakeLog.Due() {
			slog.Warn("a client's TLS handshake has failed",
				"from", conn.RemoteAddr(), "why", err, "event", logevent.ServerHandshakeFailed)
		}
		linger(secure.NetConn()) // so that it can read the alert
	}
	return err
}

var errHTTP = errors.New("it sent an HTTP request")

// refuseHTTP returns a checkLine that ends a connection from a browser, which a web
// page could make send commands as the body of a request. The request line shows
// it or, where a page has made that too long to be read, the Host header.
func refuseHTTP() func([]Word, bool) error {
	first := true
	return func(words []Word, tooLong bool) error {
		if len(words) == 0 {
			first = first && !tooLong
			return nil
		}
		isVersion := func(w Word) bool { return bytes.HasPrefix(w, []byte("HTTP/")) }
		isRequestLine := first && slices.ContainsFunc(words[1:], isVersion)
		if isRequestLine || words[0].Is("HOST:") {
			return errHTTP
		}
		first = false
		return nil
	}
}
