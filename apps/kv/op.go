package kv

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/shard"
)

// Limits on keys and values, which may hold any bytes, and on a call of [Store.Submit].
const (
	MaxKey   = shard.MaxKey   // 64 KiB
	MaxValue = shard.MaxValue // 64 MiB
	MaxOps   = 1 << 16
	// MaxCall bounds the bytes of a call's keys and values.
	MaxCall = 2*MaxValue + 1<<20
)

// The kinds of error. Each has the text of its code in kvserver's replies.
var (
	// ErrSyntax and ErrLimit say that the request is wrong. Nothing has changed.
	ErrSyntax = outcome.ErrSyntax
	ErrLimit  = outcome.ErrLimit
	// ErrAuth says that a server wants a password, or another one.
	ErrAuth = outcome.ErrAuth
	// ErrUnavailable says that the operation was not applied and never will be. It is safe to retry.
	ErrUnavailable = outcome.ErrUnavailable
	// ErrUnknown says that the operation may or may not take effect.
	ErrUnknown = outcome.ErrUnknown

	// ErrDeferred is an ErrUnavailable for the rest of a call that has read a megabyte from one
	// server. The first operation of a call never gets it, unless it has a MaxRead.
	ErrDeferred = fmt.Errorf("%w: the call has read enough; send the rest again", ErrUnavailable)
)

// A Kind is what an [Op] does.
type Kind uint8

// The kinds of operation.
const (
	OpGet    Kind = iota // returns the key's value
	OpExists             // reports whether the key has a value
	OpSet                // gives the key Value
	OpDel                // deletes the key
	OpCAS                // sets Value if the key holds Old
)

func (k Kind) writes() bool { return k >= OpSet }

// An Op is one operation of a call.
type Op struct {
	Kind            Kind
	Key, Value, Old []byte
	// MaxRead, unless zero, lets the store answer an OpGet of a larger value with [ErrDeferred] and its
	// Size, so that the caller can make room first. A value that comes from another server is returned
	// in any case.
	MaxRead int
}

func (op *Op) check() error {
	valueSize := max(len(op.Value), len(op.Old))
	switch {
	case op.Kind > OpCAS:
		return fmt.Errorf("%w: there is no operation of kind %d", ErrSyntax, op.Kind)
	case len(op.Key) > MaxKey:
		return fmt.Errorf("%w: a key has at most %d bytes, and this one has %d", ErrLimit, MaxKey, len(op.Key))
	case valueSize > MaxValue:
		return fmt.Errorf("%w: a value has at most %d bytes, and this one has %d", ErrLimit, MaxValue, valueSize)
	}
	return nil
}

// A Result is the outcome of an [Op].
type Result struct {
	Value []byte // of an OpGet
	// OK says that the key was there or, of an OpCAS, that it was swapped.
	OK   bool
	Size int // of a value that was deferred for being over MaxRead
	Err  error
}
