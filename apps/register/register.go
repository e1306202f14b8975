package register

import (
	"context"

	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	// defaultSize is the number of registers in a group that nobody sized.
	defaultSize = 1024
	// MaxSize bounds the array, which then takes 1 GiB if all of it is written.
	MaxSize = 1 << 27
	// MaxOps bounds the operations of one call, so that they fit one message.
	MaxOps = 4096
)

// Every error of this package wraps one of these, and starts with its text.
var (
	// ErrSyntax means an operation that the layers below cannot honour, such as a CAS over a quorum.
	ErrSyntax = outcome.ErrSyntax
	// ErrRange means an index outside the array, or a sum that overflows.
	ErrRange = outcome.ErrRange
	// ErrLimit means a call with more than MaxOps operations, or one made while
	// about a million wait already. It was not applied.
	ErrLimit = outcome.ErrLimit
	// ErrUnavailable means that the operation was not applied and never will
	// be. It is safe to try again, on any replica.
	ErrUnavailable = outcome.ErrUnavailable
	// ErrUnknown means that the operation was sent to the group and no answer
	// came in time. It may or may not take effect.
	ErrUnknown = outcome.ErrUnknown
)

// A Kind is what an [Op] does.
type Kind uint8

// The kinds of operation.
const (
	OpRead  Kind = iota
	OpWrite      // sets the register to Value
	OpAdd        // adds Value to it
	OpCAS        // sets it to Value if it holds Old
)

// An Op is one operation on one register.
type Op struct {
	Kind  Kind
	Index int
	Value int64
	Old   int64
}

// A Result is the outcome of an [Op].
type Result struct {
	Value   int64 // what the register holds after the operation
	Swapped bool  // whether an OpCAS found Old
	Err     error
}

// Read returns the value of a register.
func (a *Array) Read(ctx context.Context, index int) (int64, error) {
	r := a.one(ctx, Op{Kind: OpRead, Index: index})
	return r.Value, r.Err
}

// Write sets a register.
func (a *Array) Write(ctx context.Context, index int, value int64) error {
	return a.one(ctx, Op{Kind: OpWrite, Index: index, Value: value}).Err
}

// Add adds delta to a register and returns the sum. If that would overflow, the
// register keeps its value and the error wraps [ErrRange].
func (a *Array) Add(ctx context.Context, index int, delta int64) (int64, error) {
	r := a.one(ctx, Op{Kind: OpAdd, Index: index, Value: delta})
	return r.Value, r.Err
}

// CAS sets a register to value if it holds old. It returns what the register
// holds afterwards, and whether it was set.
func (a *Array) CAS(ctx context.Context, index int, old, value int64) (current int64, swapped bool, err error) {
	r := a.one(ctx, Op{Kind: OpCAS, Index: index, Old: old, Value: value})
	return r.Value, r.Swapped, r.Err
}

func (a *Array) one(ctx context.Context, op Op) Result { return a.Submit(ctx, op).Wait(ctx)[0] }

// A Summary describes a replica's contents.
type Summary struct {
	Size    int    // zero until the process has joined a group
	Applied uint64 // how many writes, adds and CASes the contents reflect
	Digest  uint64 // equal on replicas with equal contents
}

// Summary describes this replica as it is now. It never waits for the group.
func (a *Array) Summary() Summary { return a.local.currentSummary() }
