package address

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// Dial connects to HOST:PORT, over TLS if secure is set. The timeout begins once the name has been
// resolved, which may take longer without anything being wrong with the server.
func Dial(ctx context.Context, addr string, timeout time.Duration, secure *tls.Config) (net.Conn, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	late := fmt.Errorf("dial tcp %s: %w", addr, os.ErrDeadlineExceeded)
	timer := time.AfterFunc(timeout, func() { cancel(late) })
	timer.Stop()
	defer timer.Stop()
	startTimer := sync.OnceFunc(func() { timer.Reset(timeout) })
	dialer := &net.Dialer{Control: func(string, string, syscall.RawConn) error {
		startTimer()
		return nil
	}}
	dial := dialer.DialContext
	if secure != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: secure}).DialContext
	}
	conn, err := dial(ctx, "tcp", addr)
	if err != nil && errors.Is(context.Cause(ctx), late) {
		return nil, late
	}
	return conn, err
}

// IsAlert reports whether the other end has ended TLS with an alert, as it does over a certificate.
func IsAlert(err error) bool {
	var failure *net.OpError
	return errors.As(err, &failure) && failure.Op == "remote error"
}

// IsTLSFault reports whether a connection has failed over a certificate, or because only one end speaks TLS.
func IsTLSFault(err error) bool {
	badCertificate := errors.As(err, new(*tls.CertificateVerificationError))
	notTLS := errors.As(err, new(tls.RecordHeaderError))
	return IsAlert(err) || badCertificate || notTLS
}
