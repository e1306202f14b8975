package disktable

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"

	"github.com/pilha-go/pilha/layers"
)

// A failure carries an error out of a job as a panic, because the methods of a table return none.
type failure struct{ error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// recoverInto, when deferred, turns a panic into an error. Pebble panics after a failed write, too.
func recoverInto(err *error) {
	switch v := recover().(type) {
	case nil:
	case failure:
		*err = v.error
	default:
		if cause, ok := v.(error); ok && errors.As(cause, new(syscall.Errno)) {
			*err = cause
		} else {
			*err = fmt.Errorf("panic: %v\n%s", v, debug.Stack())
		}
	}
}

// damage says what is wrong with stored bytes.
type damage string

func (d damage) Error() string { return string(d) }

// explain adds the directory to an error, and recognises damage.
func explain(dir string, err error) error {
	// Pebble does not mark a table that is missing, or has the wrong size.
	lost := strings.Contains(err.Error(), "unknown to the objstorage provider") ||
		strings.Contains(err.Error(), "object size mismatch")
	if lost || pebble.IsCorruptionError(err) || errors.As(err, new(damage)) {
		return &layers.DamagedError{Place: dir, Detail: err.Error()}
	}
	return fmt.Errorf("%s: %w", dir, err)
}
