package layers

import (
	"errors"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Update travels down from an application with a change to its state. The
// application sends one only while it is serving.
type Update struct {
	Msg stack.Message
	// Parts declare what it touches, for [Freshness]. Msg is their bytes one after another, and
	// other replicas may apply each by itself. An update without them is never held back.
	Parts []Part
}

// A Part is one transaction of an [Update]. Of two that touch one key, the earlier is applied
// first everywhere.
type Part struct {
	Size    int
	Touches []Touch
}

// A Touch is a key that a [Part] changes or depends on, and its number before and after. Where
// data has no number, both are zero.
type Touch struct {
	Key           uint64
	Before, After int64
}

// Apply travels up with an [Update] that the application must apply at once.
// This process's own updates come back in the order sent.
type Apply struct {
	Msg stack.Message
	Own bool
}

// Confirm travels up when the writers of the next Count of this process's
// updates may be answered. Each has been through [Apply].
type Confirm struct{ Count int }

// Query travels down when reads are waiting. Tickets count up from 1.
type Query struct{ Ticket uint64 }

// Readable travels up when the reads of every [Query] up to Ticket may be
// answered from the local state or, with Refused set, must be turned away.
type Readable struct {
	Ticket  uint64
	Refused bool
}

// Mastery travels up after each view. Unless Own is set, the application sends no [Update],
// and refers its writers to the master.
type Mastery struct {
	Master view.Member
	Own    bool
}

// Staleness bounds how far a replica may be behind its master on some keys. Each field is
// "at most", and nil is no bound.
type Staleness struct {
	Versions *int           // pending updates of any one key
	Age      *time.Duration // of the oldest pending update
	Delta    *uint64        // between a key's number here and at the master
	Elements *int           // keys with pending updates
}

// Check says why nothing could meet the bounds.
func (s Staleness) Check() error {
	if negative(s.Versions) || negative(s.Age) || negative(s.Elements) {
		return errors.New("a bound on staleness cannot be negative")
	}
	return nil
}

func negative[T int | time.Duration](bound *T) bool { return bound != nil && *bound < 0 }

// Demand travels down when a read needs its keys to be within a bound of staleness, measured from
// the moment that the read began. It is answered by one [Met], and demands may overtake each other.
type Demand struct {
	Ticket uint64
	Keys   []uint64
	Within Staleness
	// Quote asks only what meeting the bound would cost now.
	Quote bool
}

// Met travels up when the read of a [Demand] may be answered from the local state, unless
// Refusal says why not.
type Met struct {
	Ticket  uint64
	Cost    int // how many parts had to be applied
	Refusal string
}
