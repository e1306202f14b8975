package group

import (
	"io"

	"github.com/pilha-go/pilha/view"
)

// A Machine is a state of one's own, with results of type R. Its methods are called one at a time,
// and never during a read. So it needs no lock if it is otherwise touched only in [Replica.Read] and
// [Replica.ReadLocal]. It may also be [SenderAware] and [DepartureAware].
//
// Its methods may call [Replica.Close]. They must not make any other call that waits for
// this replica, since it would block until its context ends. A panic in one of them ends the
// program, on every replica and again at each replay. So Apply must cope with any command.
// [StopOnPanic] limits the harm.
type Machine[R any] interface {
	// Apply carries out a command, which it may keep but not change. The same
	// commands must lead to the same state on every replica: no clock, no
	// randomness, no order of a map.
	Apply(command []byte) R
	// Snapshot writes the whole state. Commands wait meanwhile, and what it writes is
	// held in memory. An error stops the replica.
	Snapshot(w io.Writer) error
	// Restore replaces the whole state by one that Snapshot has written, so it must clear what
	// is there. After an exclusion that may be an earlier state, and the commands since
	// then are applied again. An error stops the replica.
	Restore(r io.Reader) error
}

// A SenderAware machine is told where each command comes from.
type SenderAware interface {
	// BeforeApply is called just before each Apply, with the member that has sent the command and the
	// command's position in the total order. Both are the same on every replica, and on replay. Positions
	// rise, with gaps. If the sender's own machine was neither SenderAware nor DepartureAware, from may
	// have only its ID.
	BeforeApply(from view.Member, position uint64)
}

// A DepartureAware machine is told when a member has gone, so that it can free what that member held.
type DepartureAware interface {
	// Departed is called once for each member that has left, crashed or been excluded, soon after the
	// view has changed. It comes after all of that member's commands, and at the same position on every
	// replica, also on replay. So it may change the state as a command does. A process that rejoins or
	// restarts is a new member, with a new ID.
	Departed(member view.Member, position uint64)
}

// StopOnPanic returns a machine to give to [Replicate] in place of m. A panic in one of m's methods
// then stops the replica, and not the program. [Replica.Err] returns it as a [*stack.PanicError]
// that names the position in the total order.
//
// The other replicas get the same command, so they usually stop too. On [Durable], they stop again at
// each start, until the program is mended.
func StopOnPanic[R any](m Machine[R]) Machine[R] { return guarded[R]{m} }

type guarded[R any] struct{ Machine[R] }
