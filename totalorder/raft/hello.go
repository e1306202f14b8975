package raft

import (
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A hello says who a process is and what it knows. By hellos, servers find their group or bootstrap
// one, and find each other again at new addresses. It is sent under the names of its fields or tags.
type hello struct {
	From     view.Member
	Server   serverID `msgpack:"Identity"`
	Process  uint64
	Serial   uint64             // counts the process's hellos, which may overtake each other
	IsAnswer bool               `msgpack:"Answer"` // to a hello of the receiver's
	Supports level.Announcement `msgpack:",omitempty"`

	// These are from a process in a group.
	Group     view.GroupID
	Config    *configuration `msgpack:"Roster"` // the latest that it has stored, if any
	Last      entryID        // of its log
	Leader    serverID
	Term      uint64
	Committed entryID // a committed entry, at or after its latest configuration
	// DiskStalled says that its disk does not answer.
	DiskStalled bool `msgpack:"Stalled,omitempty"`
	// CopyGivenUp says that the sender has just given up bringing the receiver up to date.
	CopyGivenUp bool `msgpack:"Outpaced,omitempty"`
	// OfferedSnapshot is the index of a snapshot that the sender offers to shorten the receiver's log.
	OfferedSnapshot uint64 `msgpack:"Snapshot,omitempty"`

	// These are from a process without a group.
	Profile     stack.Settings
	Expect      int
	Starts      uint64       // of its server
	HoldsBackup bool         `msgpack:"Restored"`
	Ready       bool         // it has Expect processes in reach
	Attempt     view.GroupID // the bootstrap that it leads
	Promise     view.GroupID // the bootstrap that it is promised to
}

func (h *hello) valid() bool {
	if h.Config != nil && (h.Group == 0 || !h.Config.valid()) {
		return false
	}
	return h.Server.valid() && validMember(h.From)
}

func validMember(m view.Member) bool { return m.ID != 0 && view.CheckName(m.Name) == nil }

// hasState reports whether the sender has stored the state of some group.
func (h *hello) hasState() bool { return h.Config != nil }

func (h *hello) hasStateOf(group view.GroupID) bool { return h.hasState() && h.Group == group }

func (h *hello) hasStateOfOtherThan(group view.GroupID) bool { return h.hasState() && h.Group != group }

// precedes reports whether the same process sent this hello before other, which may be nil.
func (h *hello) precedes(other *hello) bool {
	return other != nil && h.Process == other.Process && h.Serial < other.Serial
}
