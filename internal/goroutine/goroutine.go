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
	"unsafe"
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

// Hint returns a number that differs between goroutines that are alive together, and costs nothing. It is
// an address on the caller's stack. So it also changes with the depth of calls, and when the stack moves.
func Hint() uintptr {
	var local byte
	return uintptr(unsafe.Pointer(&local)) //nolint:gosec // The number never becomes a pointer again.
}
