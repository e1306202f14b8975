package console

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/accept"
)

const (
	// MaxClients bounds the connections to a client port.
	MaxClients = 1024
	// maxRefusals bounds those beyond that which are being told so.
	maxRefusals = 64
	// greetingTime is how long a client has for its TLS handshake and its AUTH.
	greetingTime = 10 * time.Second
	// maxBeforeAuth is how many bytes it may send until then.
	maxBeforeAuth = 16 << 10
	// lingerTime is how long a connection that is being closed gets for its
	// last replies.
	lingerTime = time.Second
)

// A Port is how a client port treats its connections.
type Port struct {
	Open     func() Session
	Password string      // if set, a connection must AUTH before anything else
	TLS      *tls.Config // if set, connections use TLS
}

// Serve answers the connections to ln, each with a session of its own, until
// ctx ends. It then closes ln, and returns when all connections have ended.
func (p Port) Serve(ctx context.Context, ln net.Listener) {
	defer context.AfterFunc(ctx, func() { _ = ln.Close() })()
	var conns sync.WaitGroup
	defer conns.Wait()
	clients, refusals := make(chan struct{}, MaxClients), make(chan struct{}, maxRefusals)
	// try handles conn on a goroutine of its own, if there is a slot for it.
	try := func(slots chan struct{}, conn net.Conn, handle func(context.Context, net.Conn)) bool {
		select {
		case slots <- struct{}{}:
		default:
			return false
		}
		conns.Go(func() {
			if p.TLS != nil {
				handle(ctx, tls.Server(conn, p.TLS))
			} else {
				handle(ctx, conn)
			}
			_ = conn.Close()
			<-slots
		})
		return true
	}
	accept.Loop(ctx, ln, slog.Default(), func(conn net.Conn) {
		if !try(clients, conn, p.serve) && !try(refusals, conn, refuse) {
			_ = conn.Close()
		}
	})
}

func refuse(_ context.Context, conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(lingerTime))
	_, _ = fmt.Fprintf(conn, "ERR limit: the server has %d clients already; close one, or try another replica\n", MaxClients)
	linger(conn)
}

// linger lets the client finish. Closing with input unread would reset the
// connection, and with it the replies that the client has not read yet.
func linger(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, conn)
	}
}

func (p Port) serve(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Now())
		_ = conn.SetWriteDeadline(time.Now().Add(lingerTime))
	})()
	stranger := time.AfterFunc(greetingTime, func() { _ = conn.SetDeadline(time.Now()) })
	defer stranger.Stop()
	var err error
	if secure, ok := conn.(*tls.Conn); ok {
		err = handshake(ctx, secure)
	}
	s, in := p.Open(), &io.LimitedReader{R: conn, N: math.MaxInt64}
	if p.Password != "" {
		in.N = maxBeforeAuth
		s = &gate{Session: s, password: sha256.Sum256([]byte(p.Password)), opened: func() {
			stranger.Stop()
			in.N = math.MaxInt64
		}}
	} else {
		stranger.Stop()
	}
	if err == nil {
		err = run(ctx, &lineReader{in: in}, conn, s, &Replies{}, refuseHTTP())
	}
	if err != nil {
		slog.Debug("a client's connection has ended", "from", conn.RemoteAddr(), "why", err)
		return
	}
	linger(conn)
}

// handshake tells a client that has not tried TLS what is wrong, in the clear.
func handshake(ctx context.Context, conn *tls.Conn) error {
	err := conn.HandshakeContext(ctx)
	if plain := (tls.RecordHeaderError{}); errors.As(err, &plain) && plain.Conn != nil {
		_, _ = io.WriteString(plain.Conn, "ERR auth: this port speaks TLS\n")
		linger(plain.Conn)
	}
	return err
}

var errHTTP = errors.New("it sent an HTTP request")

// refuseHTTP returns a screen that ends a connection from a browser, which a web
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
		if first && slices.ContainsFunc(words[1:], isVersion) || words[0].Is("HOST:") {
			return errHTTP
		}
		first = false
		return nil
	}
}
