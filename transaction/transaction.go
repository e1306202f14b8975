// Package transaction is the contract between a layer that certifies transactions and
// the application above it.
//
// A transaction runs on one replica, against the state at one position, and notes in
// its [Sets] what it has read and written. A transaction that has written nothing ends there.
// Any other is sent to be certified. Each replica checks whether anything that the transaction
// depends on has changed since, and applies its update if not. All replicas decide alike, with
// no vote.
//
// Positions count the transactions that have been committed. The application keeps the
// versions that its transactions may still read, and says how far back those go.
package transaction

import (
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/stack"
)

// Certification is the guarantee of this contract: [Certify], [Committed], [Verdict],
// [Oldest], [Collected].
var Certification = stack.Guarantee{Name: "certification", Provider: "certify"}

// A Key stands for anything that can be read or written: an item, the absence of one,
// or the answer to a query. Two things that share a key only conflict needlessly.
type Key uint64

// KeyOf returns the key for a thing of some kind, by the parts of its name. It is the
// same in every process and every version.
func KeyOf(kind byte, parts ...string) Key {
	h := uint64(kind) + 1
	for _, part := range parts {
		h = (h<<27 | h>>37) * 0x9e3779b97f4a7c15
		h ^= xxhash.Sum64String(part)
	}
	return Key(h)
}

// MaxSize bounds [Sets.Size] and the length of an update together, so that they fit one message.
const MaxSize = 1 << 20

// Certify travels down with a transaction that has written something. The application
// sends one only while it is serving, and then leaves its fields alone.
type Certify struct {
	Sets   *Sets
	Update []byte // what every replica is to apply
}

// Committed travels up on every replica, with an update that must be applied at once.
type Committed struct {
	Position uint64
	Changed  []Key
	Update   []byte
}

// A Verdict travels up for each [Certify] of this process, in the order sent, once the
// propagation layer has confirmed it. After a [view.Excluded], the transactions that were
// under way get no verdict.
type Verdict struct {
	Err error // nil if it has been committed; else ErrChanged or ErrTooOld
}

// Why a transaction is aborted.
var (
	ErrChanged = errors.New("another transaction has changed something that this one depends on")
	ErrTooOld  = errors.New(
		"so much has been committed since this transaction began that its snapshot has been collected")
)

// Oldest travels down with the earliest position at which any transaction of this process reads,
// now or later. The application sends it when the position has changed, and after each view.
type Oldest struct{ Position uint64 }

// Collected travels up, at the same point of the order on every replica, when no
// transaction from before Horizon can be committed any more. The application may drop
// the versions that only those could read.
type Collected struct{ Horizon uint64 }
