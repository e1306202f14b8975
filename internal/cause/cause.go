// Package cause says why a caller's context has ended, in an error that is safe to wrap.
package cause

import "context"

// Of is nil until ctx ends. It then has the text of the context's cause, but wraps only
// ctx.Err(). The cause is often another call's error, as in an errgroup: wrapped, it would
// make a write that may have taken effect look like one that is safe to retry.
func Of(ctx context.Context) error {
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
