// Package group is the plain way to use Pilha: join a group, send to it, and
// receive its messages and views; or have it replicate a state machine.
//
//	g, err := group.Join(ctx, group.Total(group.Config{Seeds: seeds}))
//	err = g.Broadcast(ctx, []byte("hello"))
//	e, err := g.Receive(ctx)
//
// # Stacks
//
// The stack decides what order means. Each function returns a plain slice of layers,
// bottom first, into which others can be inserted.
//
//	FIFO      each sender's broadcasts arrive in the order sent
//	Causal    and after all that their sender had received
//	Total     and all members receive all of them in one order
//	Durable   and a state machine survives any crash, on disk
//
// On all four, a broadcast arrives at most once. If any member receives it, every member
// that stays in the group receives it too, in the same view. Broadcasts that are submitted
// while the stack is busy pass through its layers together, as one message.
//
// # Beyond messages
//
//	[Group.Ask], [Group.AskAll], [Group.Handle]   requests and replies
//	[Group.Lead], [FencingToken]                  a job that only the leader does
//	[Replicate], [Machine]                        a replicated state machine
//	[SenderAware], [DepartureAware]               a machine that knows the members
//
// # Flow control
//
// A member that receives slowly loses nothing. It slows the senders down, itself included.
// A member that receives nothing for ten seconds while 8 MiB wait is excluded, unless a
// majority is stuck too. So every member must keep calling [Group.Receive].
//
// The goroutine that receives may also send, to reply. Where its waiting would deadlock the group, its
// replies go into a reserve of 128 MiB instead, and the other senders pause until it has caught up. If
// replies fill the reserve, or if the receiver waits for a sender on another goroutine, the send does not
// hang, but fails with an error that says so.
//
// A member that is excluded, for being stuck or for being cut off, gets an [Excluded] event
// and rejoins by itself.
package group

import "github.com/pilha-go/pilha/internal/outcome"

// MaxMessage bounds a message or a command, in bytes, unless [Config].MaxMessage sets another bound.
const MaxMessage = 1 << 20

// Every error of a call that sends, forces or forgets wraps one of these.
var (
	// ErrRange means that the group has no member of the name to forget.
	ErrRange = outcome.ErrRange
	// ErrLimit means that the message is too large. It was not sent.
	ErrLimit = outcome.ErrLimit
	// ErrUnavailable means that the message was not sent, and never will be.
	ErrUnavailable = outcome.ErrUnavailable
	// ErrUnknown means that it was sent, and may or may not be delivered.
	ErrUnknown = outcome.ErrUnknown
)
