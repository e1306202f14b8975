package membership

import "github.com/pilha-go/pilha/view"

// The events of this file are for the simulator, which must know who has a vote in order to tell
// whether a group was right to need FORCE.

// Witnesses travels up before each view of a group in memory. They vote beside its members.
type Witnesses struct{ Members []view.Member }

// Voters travels up when a server with a disk learns of a change to its group's list of servers.
type Voters struct {
	Group   view.GroupID
	Version uint64
	// Self and All are the identities of disks: this server's, and those that have a vote.
	Self uint64
	All  []uint64
}
