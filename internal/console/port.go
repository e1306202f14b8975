package console

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	// MaxClients bounds the connections to a client port.
	MaxClients = 1024
	// lingerTime is how long a connection that is being closed gets for its
	// last replies.
	lingerTime = time.Second
)

// Serve answers the connections to ln, each with a session of its own, until
// ctx ends. It then closes ln, and returns when all connections have ended.
func Serve(ctx context.Context, ln net.Listener, open func() Session) {
	defer context.AfterFunc(ctx, func() { _ = ln.Close() })()
	var conns sync.WaitGroup
	defer conns.Wait()
	slots := make(chan struct{}, MaxClients)
	for {
		conn, err := ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // most likely out of file descriptors, which passes
			slog.Warn("cannot accept a client", "err", err)
			select {
			case <-time.After(time.Second):
			case <-ctx.Done():
			}
			continue
		}
		select {
		case slots <- struct{}{}:
			conns.Go(func() {
				serve(ctx, conn, open())
				<-slots
			})
		default:
			// A new connection's send buffer is empty, so this does not block.
			_, _ = fmt.Fprintf(conn, "ERR limit: the server has %d clients already; close one, or try another replica\n", MaxClients)
			_ = conn.Close()
		}
	}
}

func serve(ctx context.Context, conn net.Conn, s Session) {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Now())
		_ = conn.SetWriteDeadline(time.Now().Add(lingerTime))
	})()
	var out Replies
	if err := run(ctx, &lineReader{in: conn}, conn, s, &out, refuseHTTP()); err != nil {
		slog.Debug("a client's connection has ended", "from", conn.RemoteAddr(), "why", err)
		return
	}
	// Closing with input unread would reset the connection, and with it the
	// replies that the client has not read yet.
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, conn)
	}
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
