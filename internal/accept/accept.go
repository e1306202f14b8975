// Package accept is the loop behind every listening port.
package accept

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"
)

// Loop hands each connection to take, which must not block, until ln is closed.
func Loop(ctx context.Context, ln net.Listener, log *slog.Logger, take func(net.Conn)) {
	for {
		conn, err := ln.Accept()
		if err == nil {
			take(conn)
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// The process is most likely out of file descriptors, which is temporary.
		log.Warn("cannot accept a connection", "err", err)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}
