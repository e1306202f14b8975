package server

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/outcome"
)

// A lineClient gives a server's client port one command at a time, for a tool.
type lineClient struct {
	flag    string // how the user has named the port
	timeout time.Duration

	conn     net.Conn
	replies  *bufio.Reader
	answered bool // a reply has come, so this is a client port
}

// dial connects and logs in. The connection is closed when ctx ends.
func (c *lineClient) dial(ctx context.Context, addr string, secure *tls.Config, password string) error {
	conn, err := address.Dial(ctx, addr, c.timeout, secure)
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		return errors.New("that port does not speak TLS; leave --tls-ca out")
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("nothing listens there; %w", c.wrongAddress())
	case err != nil:
		return err
	}
	c.conn, c.replies = conn, bufio.NewReaderSize(conn, console.MaxLine)
	context.AfterFunc(ctx, func() { _ = c.Close() })
	if password == "" {
		return nil
	}
	if _, err := c.ask("AUTH " + password); err != nil {
		return errors.Join(err, c.Close())
	}
	return nil
}

func (c *lineClient) Close() error { return c.conn.Close() }

func (c *lineClient) wrongAddress() error {
	return fmt.Errorf("%s must be the address that a server was given for --listen", c.flag)
}

// ask sends one command and returns its reply. An ERR reply is an error.
func (c *lineClient) ask(line string) (string, error) {
	timeout := c.timeout + time.Second // the server's own deadline comes first, and says more
	_ = c.conn.SetDeadline(time.Now().Add(timeout))
	if _, err := io.WriteString(c.conn, line+"\n"); err != nil {
		return "", err
	}
	raw, err := c.replies.ReadSlice('\n')
	reply := strings.TrimSuffix(string(raw), "\n")
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the server has not answered in %v", timeout)
	case address.IsAlert(err):
		return "", fmt.Errorf("the server has ended TLS (%w); %s", err, showCertificate)
	case err != nil && !c.answered:
		return "", fmt.Errorf("no answer (%w); %w", err, c.wrongAddress())
	case err != nil:
		return "", fmt.Errorf("the connection has failed: %w", err)
	case strings.HasPrefix(reply, "ERR auth"):
		return "", fmt.Errorf("the server says %.300q; see --password-file and --tls-ca", reply)
	case strings.HasPrefix(reply, "ERR "):
		return "", fmt.Errorf("the server says %.600q", reply)
	default:
		c.answered = true
		return reply, nil
	}
}

// BadCredentials reports whether a client could not dial because of its password or TLS.
func BadCredentials(err error) bool {
	return errors.Is(err, outcome.ErrAuth) || address.IsTLSFault(err)
}

const showCertificate = "if the server has --tls-client-ca, give --tls-cert and --tls-key"

// ExplainDialError adds what to do to the error of a client that could not dial the address in a flag.
func ExplainDialError(err error, flag string) error {
	if address.IsAlert(err) {
		return fmt.Errorf("%w; %s", err, showCertificate)
	}
	if BadCredentials(err) {
		return fmt.Errorf("%w; see --password-file and --tls-ca", err)
	}
	return fmt.Errorf("%w; %s must be the address that a server was given for --listen", err, flag)
}
