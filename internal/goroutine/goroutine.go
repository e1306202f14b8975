// Package goroutine tells goroutines apart.
//
// Go offers no such thing on purpose, since code should not act differently on different goroutines.
// The one use here is to find a deadlock: a goroutine that waits for something which only it could
// bring about.
package goroutine

import (
	"bytes"
	"runtime"
	"strconv"
)

// An ID is the number of a goroutine, which no other goroutine of the process ever has. It is never zero.
type ID uint64

// Current returns the caller's ID, or zero if the runtime does not tell it. It takes some microseconds.
func Current() ID {
	var buf [64]byte
	size := runtime.Stack(buf[:], false)
	// A trace begins with "goroutine 18 [running]:".
	rest := bytes.TrimPrefix(buf[:size], []byte("goroutine "))
	number, _, _ := bytes.Cut(rest, []byte(" "))
	id, err := strconv.ParseUint(string(number), 10, 64)
	if err != nil {
		return 0
	}
	return ID(id)
}
