package server

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/pilha-go/pilha/internal/console"
	"github.com/pilha-go/pilha/internal/outcome"
)

// A source reads a backup file from a server's client port.
type source struct {
	conn    net.Conn
	replies *bufio.Reader
	timeout time.Duration
	request string
	unread  []byte
}

// Credentials returns what --tls-ca and --password-file give a client; either may be zero.
func (f *Flags) Credentials() (secure *tls.Config, password string, err error) {
	if f.TLSCA != "" {
		pem, err := os.ReadFile(f.TLSCA)
		secure = &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if err != nil || !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, "", fmt.Errorf("--tls-ca: %w", cmp.Or(err, fmt.Errorf("%s holds no certificate in PEM", f.TLSCA)))
		}
	}
	if f.PasswordFile != "" {
		if password, err = console.ReadSecret(f.PasswordFile); err != nil {
			return nil, "", fmt.Errorf("--password-file: %w", err)
		}
	}
	return secure, password, nil
}

// BadCredentials reports whether a client could not dial because of its password or TLS.
func BadCredentials(err error) bool {
	return errors.Is(err, outcome.ErrAuth) || errors.As(err, new(tls.RecordHeaderError)) || errors.As(err, new(*tls.CertificateVerificationError))
}

// Undialled adds what to do to the error of a client that could not dial the address in a flag.
func Undialled(err error, flag string) error {
	if BadCredentials(err) {
		return fmt.Errorf("%w; see --password-file and --tls-ca", err)
	}
	return fmt.Errorf("%w; %s must be the address that a server was given for --listen", err, flag)
}

// OpenBackup returns a backup file as the server at --from makes it.
func (f *Flags) OpenBackup(ctx context.Context) (io.ReadCloser, error) {
	s, err := dialSource(ctx, f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.From, err)
	}
	context.AfterFunc(ctx, func() { _ = s.Close() })
	return s, nil
}

func (s *source) Close() error { return s.conn.Close() }

func dialSource(ctx context.Context, f *Flags) (*source, error) {
	secure, password, err := f.Credentials()
	if err != nil {
		return nil, err
	}
	dialer := &net.Dialer{Timeout: f.Timeout}
	dial := dialer.DialContext
	if secure != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: secure}).DialContext
	}
	conn, err := dial(ctx, "tcp", f.From)
	if plain := (tls.RecordHeaderError{}); errors.As(err, &plain) {
		return nil, errors.New("that port does not speak TLS; leave --tls-ca out")
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("nothing listens there; %w", errNoClientPort)
	} else if err != nil {
		return nil, err
	}
	// The server's own deadline comes first, and says more.
	s := &source{conn: conn, replies: bufio.NewReaderSize(conn, console.MaxLine), timeout: f.Timeout + time.Second, request: "BACKUP BEGIN"}
	if password != "" {
		if _, err := s.ask("AUTH " + password); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return s, nil
}

var errNoClientPort = errors.New("--from must be the address that a server was given for --listen")

func (s *source) ask(line string) (string, error) {
	_ = s.conn.SetDeadline(time.Now().Add(s.timeout))
	if _, err := io.WriteString(s.conn, line+"\n"); err != nil {
		return "", err
	}
	raw, err := s.replies.ReadSlice('\n')
	switch reply := strings.TrimSuffix(string(raw), "\n"); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the server has not answered in %v", s.timeout)
	case err != nil && s.request == "BACKUP BEGIN":
		return "", fmt.Errorf("no answer (%w); %w", err, errNoClientPort)
	case err != nil:
		return "", fmt.Errorf("the connection has failed: %w", err)
	case strings.HasPrefix(reply, "ERR auth"):
		return "", fmt.Errorf("the server says %.300q; see --password-file and --tls-ca", reply)
	case strings.HasPrefix(reply, "ERR "):
		return "", fmt.Errorf("the server says %.600q", reply)
	default:
		return reply, nil
	}
}

func (s *source) Read(buf []byte) (int, error) {
	for len(s.unread) == 0 {
		reply, err := s.ask(s.request)
		if s.request = "BACKUP NEXT"; err != nil {
			return 0, err
		} else if reply == endOfBackup {
			return 0, io.EOF
		}
		if s.unread, err = base64.StdEncoding.DecodeString(reply); err != nil || reply == "" {
			return 0, fmt.Errorf("the reply %.40q is not part of a backup; %w", reply, errNoClientPort)
		}
	}
	n := copy(buf, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}
