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
)

// A lineClient gives a server's client port one command at a time, for a tool.
type lineClient struct {
	flag    string // how the user has named the port
	timeout time.Duration

	conn     net.Conn
	replies  *bufio.Reader
	answered bool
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

func (c *lineClient) ask(line string) (string, error) {
	patience := c.timeout + time.Second // the server's own deadline comes first, and says more
	_ = c.conn.SetDeadline(time.Now().Add(patience))
	if _, err := io.WriteString(c.conn, line+"\n"); err != nil {
		return "", err
	}
	raw, err := c.replies.ReadSlice('\n')
	switch reply := strings.TrimSuffix(string(raw), "\n"); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the server has not answered in %v", patience)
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
