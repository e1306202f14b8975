package layers

import (
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Cast travels down with a message for the whole view, the sender included.
// One that is sent while the process is in no view is dropped.
type Cast struct {
	Msg stack.Message
	// Within, unless zero, is the number of the only view in which the message
	// may be delivered. Otherwise a cast that meets a view change waits for
	// the next view.
	Within uint64
}

// Deliver travels up with the message of a [Cast], in its sender's order and in the same view
// everywhere. If any process delivers a message in a view, every process that goes on to the next
// view has delivered it too.
type Deliver struct {
	From view.ID
	Msg  stack.Message
}

// Congestion travels up with Full set when the layers above must stop sending
// new messages to the group, and again when they may go on. Nothing is dropped
// meanwhile, but a stack that goes on regardless fails at [MaxBacklog].
type Congestion struct{ Full bool }

// MaxBacklog bounds the bytes that one layer queues for the group or for one
// peer. Flow control keeps a working stack far below it.
const MaxBacklog = 256 << 20

// Hold travels down with On set when a layer cannot take in more. The senders stop within one
// window, and stay stopped until every layer that has set a Hold has lifted it.
//
// A process that holds the senders back for ten seconds on end is excluded. A layer that is slow
// but still making progress sends its Hold again from time to time, which restarts that count.
type Hold struct {
	On bool
	By string // the layer's name, which tells its Hold from another's
}
