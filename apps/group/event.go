package group

import "github.com/pilha-go/pilha/view"

// A Kind says what an [Event] is.
type Kind int

// The kinds of event.
const (
	// Message is a broadcast, this member's own included.
	Message Kind = iota + 1
	// Direct is a message for this member alone.
	Direct
	// NewView is a change of the members. It is the first event, and the first after
	// an Excluded.
	NewView
	// Excluded says that the group has gone on without this member. The member misses all
	// that happens until it is back.
	Excluded
)

func (k Kind) String() string {
	if k < Message || k > Excluded {
		return "none"
	}
	return [...]string{Message: "message", Direct: "direct", NewView: "view", Excluded: "excluded"}[k]
}

// An Event is what a member receives.
type Event struct {
	Kind Kind
	From view.Member // set for a Message or a Direct
	Data []byte      // set for the same; it may be kept, but not changed
	View view.View   // set for a NewView
}
