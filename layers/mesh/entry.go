package mesh

import (
	"net/netip"
	"strings"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

const (
	maxServiceLength = 300
	// versionLimit leaves room to count on from any version that a peer sends.
	versionLimit = 1 << 62
)

// An entry is what the group knows of a server. It is sent and stored.
type entry struct {
	Name    string
	Addr    netip.AddrPort
	Service string
	// Process is drawn at random each time that the server starts.
	Process uint64
	// LinkID is the process's incarnation for reliable links. It is zero until the process is open.
	LinkID  view.ID `msgpack:"Link"`
	Version uint64
	// FirstVersion is the version with which the process began.
	FirstVersion uint64 `msgpack:"Since"`
	// Refutes is the last other process that this one has found under its own name.
	Refutes uint64
	// Gone makes the entry a tombstone: the server has left, or has been forgotten.
	Gone bool
}

func validService(service string) bool {
	spaceOrUnprintable := func(r rune) bool { return r <= ' ' || r > '~' }
	return len(service) <= maxServiceLength && !strings.ContainsFunc(service, spaceOrUnprintable)
}

func (e *entry) valid() bool {
	if view.CheckName(e.Name) != nil {
		return false
	}
	return e.Addr.IsValid() && validService(e.Service) && e.Version < versionLimit
}

// supersedes reports whether e replaces another entry of the same name. The higher version wins. Within
// a version a tombstone wins, and otherwise the higher process.
func (e *entry) supersedes(other *entry) bool {
	if e.Version != other.Version {
		return e.Version > other.Version
	}
	if e.Gone != other.Gone {
		return e.Gone
	}
	return e.Process > other.Process
}

// startedBefore reports whether e's process took their common name before the other's did.
func (e *entry) startedBefore(other *entry) bool {
	if e.FirstVersion != other.FirstVersion {
		return e.FirstVersion < other.FirstVersion
	}
	return e.Process < other.Process
}

func (e *entry) asMember(id view.ID) view.Member {
	return view.Member{Name: e.Name, ID: id, Addr: e.Addr}
}

func (e *entry) asPeer(id view.ID) layers.Peer {
	return layers.Peer{Member: e.asMember(id), Service: e.Service}
}

// lists reports whether the entries have a server of that name which is not gone.
func lists(entries []entry, name string) bool {
	for i := range entries {
		if entries[i].Name == name && !entries[i].Gone {
			return true
		}
	}
	return false
}
