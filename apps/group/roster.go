package group

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A roster is the members of one view, as a part of the replicated state.
//
// Views cannot serve for that, since they have no place in the total order: a replica that catches up
// sees none of the views in which the commands were sent. So a replica whose machine knows the group
// broadcasts a roster for each view, before any command that it sends in that view.
//
// A roster is stored and transmitted under the names of its fields.
type roster struct {
	View    uint64 // its number; zero for no roster
	Members []view.Member
}

// member returns the member with an ID, and whether the roster has it.
func (r *roster) member(id view.ID) (view.Member, bool) {
	for _, m := range r.Members {
		if m.ID == id {
			return m, true
		}
	}
	return view.Member{ID: id}, false
}

// update takes the roster that a member has sent, unless it is no news. It returns the members that
// have gone.
func (r *roster) update(next roster, sender view.ID) (departed []view.Member) {
	// Nothing is delivered from a member that has gone, so a sender that is not listed is new. Its roster
	// is the later one even if the views have been numbered afresh, as they are in a restored group.
	_, isListed := r.member(sender)
	if isListed && next.View <= r.View {
		return nil
	}
	departed = slices.DeleteFunc(slices.Clone(r.Members), func(m view.Member) bool {
		_, stays := next.member(m.ID)
		return stays
	})
	*r = next
	return departed
}

// A snapshot is only the machine's bytes, unless there is a roster. It then begins with rosterMagic, one
// byte of version, the roster's length in four bytes, and the roster.
const (
	rosterMagic   = "\x89Pilha roster\r\n\x1a"
	rosterVersion = 1
	// maxRoster is ample for view.MaxMembers of the longest names.
	maxRoster = 1 << 20
)

// snapshotHeader returns what goes in front of a machine's state.
func (r *roster) snapshotHeader(state []byte) []byte {
	isAmbiguous := bytes.HasPrefix(state, []byte(rosterMagic))
	if r.View == 0 && !isAmbiguous {
		return nil
	}
	encoded := codec.Encode(*r)
	header := append([]byte(rosterMagic), rosterVersion)
	header = binary.BigEndian.AppendUint32(header, uint32(encoded.Len()))
	return encoded.AppendTo(header)
}

// readRoster takes the header off a snapshot, if it has one.
func readRoster(snapshot *bufio.Reader) (roster, error) {
	start, _ := snapshot.Peek(len(rosterMagic)) // a shorter snapshot has no header
	if string(start) != rosterMagic {
		return roster{}, nil
	}
	var fixed struct {
		Magic   [len(rosterMagic)]byte
		Version byte
		Length  uint32
	}
	if err := binary.Read(snapshot, binary.BigEndian, &fixed); err != nil {
		return roster{}, err
	}
	if fixed.Version != rosterVersion {
		return roster{}, fmt.Errorf("it has format %d, which needs a later release", fixed.Version)
	}
	if fixed.Length > maxRoster {
		return roster{}, fmt.Errorf("it cannot have %d bytes", fixed.Length)
	}
	encoded := make([]byte, fixed.Length)
	if _, err := io.ReadFull(snapshot, encoded); err != nil {
		return roster{}, err
	}
	return codec.Decode[roster](stack.NewMessage(encoded))
}
