// Package totalorder is the contract between a layer that orders messages and
// the layers above it.
//
// # Order
//
// A layer above sends a [Broadcast] down, and every member receives a [Deliver].
//
//   - All members deliver the same sequence of messages.
//   - The sequence holds each broadcast at most once.
//   - The sequence holds each sender's broadcasts in the order sent.
//   - Delivery is uniform. If any member delivers a message, even a member that then crashes,
//     every member that stays in the group delivers it too.
//   - A member's own broadcasts are all delivered, unless it crashes or is cut off. A clean
//     shutdown waits for them.
//
// The order layer also passes up [layers.Congestion] and the events of package view, and it
// carries [layers.Send] and [layers.Receive].
//
// # State
//
// A joiner starts from a snapshot of another member, the donor, and delivers what follows it:
//
//	joiner                         donor
//	order layer: NeedState up
//	                               state transfer: Capture down
//	                               order layer: Snapshot, echoed from the top
//	state transfer: Restore up, Restoring down, for each chunk
//	state transfer: Restored down
//	order layer: Deliver up, from the snapshot's position on
//
// Until then a joiner sees views but no deliveries.
//
// A member that was excluded may rejoin without a snapshot. It is then given only the deliveries
// that it has missed, followed by [Resumed].
//
// An order layer that stores snapshots, such as raft, needs no state transfer layer: it asks for
// snapshots and sends Restore up by itself. The application sees one difference. A joiner may be
// given a state that is older than one it has had before, followed by the deliveries since then.
//
// Package ordertest tests a layer against this contract.
package totalorder

import (
	"io"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The guarantees of this contract.
var (
	// Order: [Broadcast], [Deliver], [NeedState], [Capture], [Snapshot].
	Order = stack.Guarantee{Name: "total order", Provider: "sequencer or raft"}
	// StateTransfer: [Restore], [Restoring], [Restored].
	StateTransfer = stack.Guarantee{Name: "state transfer", Provider: "statetransfer"}
)

// Broadcast travels down with a message for the whole group, the sender
// included, of at most [layers.MaxPayload] bytes and a few headers. One that is
// sent while the process is in no view is dropped.
type Broadcast struct{ Msg stack.Message }

// Deliver travels up with the next message of the sequence.
type Deliver struct {
	Position uint64 // 1 for the group's first message
	From     view.ID
	Msg      stack.Message
	// Again is set if this process has delivered the message before, and a [Restore] has undone
	// that. Only package timestamp does so, after a message has exceeded its bound on delays.
	Again bool
}

// A Checkpoint is a place in the sequence.
type Checkpoint struct {
	Position uint64 // of the last message that the state reflects
	Order    []byte // what the order layer needs to go on from there
}

// NeedState travels up when this process can deliver only after a restore.
type NeedState struct{}

// Capture travels down to ask for one [Snapshot].
type Capture struct{}

// Snapshot travels down from the top of the stack, between two deliveries. An
// application with state sets State and passes the event on. The application may hold
// the event back until it has applied all earlier deliveries. It must pass on every
// Snapshot, in order.
type Snapshot struct {
	At Checkpoint
	// State reads the state as it is now, whatever is delivered later. It is
	// read in pieces, from handlers, so it must not block. If it is an
	// io.Closer it is closed after use. Nil stands for no bytes.
	State io.Reader
	// Size, if the application knows it, lets a joiner show how far it has come.
	Size int64
}

// Restore travels up with the next piece of a snapshot's State. The
// application builds the new state on the side, starts afresh at each First,
// and puts it in place of the old one only at Last.
type Restore struct {
	Position    uint64
	Data        []byte
	First, Last bool
}

// Resumed travels up, in place of a [Restore], when a member that was excluded has been given
// the deliveries that it had missed. Their senders may be in no view that it has seen.
//
// An order layer resumes only if every layer that subscribes to Restore also subscribes to Resumed.
// By subscribing, a layer promises to keep its state when the process is excluded. The layer must
// pass the event on.
type Resumed struct{ Position uint64 }

// Restoring travels down as a snapshot arrives, so that the order layer can
// size its queue of later messages.
type Restoring struct {
	Position uint64
	Bytes    int64 // received so far
}

// Restored travels down after the last [Restore].
type Restored struct{ At Checkpoint }
