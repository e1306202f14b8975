// Package totalorder is the contract between a layer that orders messages and
// the layers above it.
//
// # Order
//
// All members deliver one sequence of messages. It holds each [Broadcast] at
// most once, and each sender's in the order sent. It is uniform: what any
// member delivers, even one that then crashes, is delivered by all who stay in
// the group. A member's own broadcasts are all delivered, even if it then shuts
// down, unless it crashes or is cut off.
//
// Beside these events, the order layer passes up those of package view and
// [layers.Congestion], and carries [layers.Send] and [layers.Receive].
//
// # State
//
// A joiner starts from a snapshot, and delivers what follows it:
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
// A member that was excluded may instead be given just the deliveries that it has
// missed, and then [Resumed].
//
// An order layer that stores snapshots asks for them, and sends Restore up, by
// itself. The application cannot tell the difference, except that a joiner may be
// given a state older than one that it has had, and then what follows it.
//
// Package ordertest holds a layer to this contract.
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
	// Again marks a message that this process has delivered before a [Restore] undid it. Only
	// package timestamp does that, after its bound on delays has been broken.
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
// application with state sets State and passes the event on. It may hold the event
// back until it has applied all that was delivered before, but passes on every one,
// in order.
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
// An order layer resumes only if every layer that subscribes to Restore subscribes to this too.
// By that, a layer promises to keep its state when it is excluded. It passes the event on.
type Resumed struct{ Position uint64 }

// Restoring travels down as a snapshot arrives, so that the order layer can
// size its queue of later messages.
type Restoring struct {
	Position uint64
	Bytes    int64 // received so far
}

// Restored travels down after the last [Restore].
type Restored struct{ At Checkpoint }
