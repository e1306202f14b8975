package server

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/outcome"
)

// A source reads a backup file from a server's client port.
type source struct {
	*lineClient
	request string
	unread  []byte
}

// BadCredentials reports whether a client could not dial because of its password or TLS.
func BadCredentials(err error) bool {
	return errors.Is(err, outcome.ErrAuth) || address.IsTLSFault(err)
}

const showCertificate = "if the server has --tls-client-ca, give --tls-cert and --tls-key"

// Undialled adds what to do to the error of a client that could not dial the address in a flag.
func Undialled(err error, flag string) error {
	if address.IsAlert(err) {
		return fmt.Errorf("%w; %s", err, showCertificate)
	}
	if BadCredentials(err) {
		return fmt.Errorf("%w; see --password-file and --tls-ca", err)
	}
	return fmt.Errorf("%w; %s must be the address that a server was given for --listen", err, flag)
}

// OpenBackup returns a backup file as the server at --from makes it.
func (f *Flags) OpenBackup(ctx context.Context) (io.ReadCloser, error) {
	secure, password, err := f.Credentials()
	if err != nil {
		return nil, err
	}
	c := &lineClient{flag: "--from", timeout: f.Timeout}
	if err := c.dial(ctx, f.From, secure, password); err != nil {
		return nil, fmt.Errorf("%s: %w", f.From, err)
	}
	return &source{lineClient: c, request: "BACKUP BEGIN"}, nil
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
			return 0, fmt.Errorf("the reply %.40q is not part of a backup; %w", reply, s.wrongAddress())
		}
	}
	n := copy(buf, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}
