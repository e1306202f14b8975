// Package clientport has the code that the Go clients of the servers share: the encoding of commands,
// and the errors of a client port. The clients connect with [address.Dial].
package clientport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/outcome"
)

// DefaultTimeout is how long a server may take to answer. It exceeds the default of --timeout.
const DefaultTimeout = 15 * time.Second

// AppendCommand appends a command in RESP, the protocol of Redis.
func AppendCommand(buf []byte, words [][]byte) []byte {
	buf = appendLength(buf, '*', len(words))
	for _, word := range words {
		buf = appendLength(buf, '$', len(word))
		buf = append(buf, word...)
		buf = append(buf, '\r', '\n')
	}
	return buf
}

func appendLength(buf []byte, kind byte, n int) []byte {
	buf = append(buf, kind)
	buf = strconv.AppendInt(buf, int64(n), 10)
	return append(buf, '\r', '\n')
}

// ReplyError returns the error that a server's reply stands for.
func ReplyError(text []byte) error {
	if err := outcome.Parse(strings.TrimPrefix(string(text), "ERR ")); err != nil {
		return err
	}
	return fmt.Errorf("%w: the server says %q", outcome.ErrUnknown, text)
}

// AddFailure adds one server's failure to those of the others. It keeps only the text, without the
// code. A TLS error stays wrapped, so that the caller can inspect it.
func AddFailure(failures, err error) error {
	var unverified *tls.CertificateVerificationError
	var plain tls.RecordHeaderError
	var alert *net.OpError
	switch {
	case address.IsAlert(err) && errors.As(err, &alert):
		err = alert
	case errors.As(err, &unverified):
		err = unverified
	case errors.As(err, &plain):
		err = plain
	default:
		err = errors.New(strings.TrimPrefix(err.Error(), outcome.ErrUnavailable.Error()+": "))
	}
	if failures == nil {
		return err
	}
	return fmt.Errorf("%w; %w", failures, err)
}
