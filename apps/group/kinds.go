package group

// The kinds of message, and of the items that hold them.
const (
	kindCommand = iota + 1 // a Broadcast of a Replica
	kindBarrier            // a Broadcast that marks the place of a read
	kindDirect             // a Send
	kindCredit             // a Send that says how many bytes the program has taken
	kindPack               // a Broadcast or a Cast of a Group

	// kindRoster is a Broadcast of a Replica, with the members of a view. It needs level.Rosters.
	kindRoster

	// These are Sends with a number in front, and need level.Requests.
	kindPause          // the pause that the sender wants
	kindResponseCredit // how many bytes of responses have arrived
	kindRequest        // the request's number, and its data
	kindAwaited        // the number of a request for which a receive loop waits, while others wait for that loop
	kindCancel         // the number of a request whose caller has given up

	// So are these, one of which ends each request. They have its number, and then data or a text.
	kindResponse     // the handler has returned data
	kindHandlerError // it has returned an error
	kindRefused      // it was not called
	kindAborted      // it was called, and has given no answer
	kindTooLarge     // it has returned too much data
)

// The kinds of item that are no message.
const (
	kindView = iota + 1<<8
	kindExcluded
	kindStep // work for a Replica's machine, such as a snapshot or a restore
)

// hasNumber reports whether messages of a kind have a number in front.
func hasNumber(kind uint64) bool { return kind == kindCredit || kind >= kindPause }
