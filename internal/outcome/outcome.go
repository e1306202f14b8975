// Package outcome has the errors that all applications share, so that errors.Is works alike
// across them. The text of each is its code in the servers' replies.
package outcome

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// Each application documents those that it returns.
var (
	ErrSyntax      = errors.New("syntax")
	ErrRange       = errors.New("range")
	ErrLimit       = errors.New("limit")
	ErrAuth        = errors.New("auth")
	ErrConflict    = errors.New("conflict")
	ErrUnavailable = errors.New("unavailable")
	ErrUnknown     = errors.New("unknown")
)

// Parse returns the error that a server's reply stands for. The text is what follows "ERR " in the
// reply. Parse returns nil if the text does not start with a code.
func Parse(text string) error {
	code, rest, _ := strings.Cut(text, ":")
	for _, kind := range []error{ErrSyntax, ErrRange, ErrLimit, ErrAuth, ErrConflict, ErrUnavailable, ErrUnknown} {
		if code == kind.Error() {
			return fmt.Errorf("%w:%s", kind, strings.Map(printable, rest))
		}
	}
	return nil
}

// printable makes strings.Map drop control characters.
func printable(r rune) rune {
	if unicode.IsControl(r) {
		return -1
	}
	return r
}

// Cause returns nil until ctx ends. It then returns an error that has the text of the context's
// cause, but wraps only ctx.Err(). The cause is often another call's error, as in an errgroup.
// Wrapping it could make a write that may have taken effect look like one that is safe to retry.
func Cause(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return &ended{context.Cause(ctx).Error(), err}
	}
	return nil
}

type ended struct {
	text string
	err  error
}

func (e *ended) Error() string { return e.text }
func (e *ended) Unwrap() error { return e.err }
