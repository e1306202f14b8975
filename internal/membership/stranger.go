package membership

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The kinds of datagram by which the membership layers recognise each other. A
// layer numbers its other kinds from its greeting's on.
const (
	KindMemoryGreeting = 1
	KindStranger       = 15 // then the sender's group, or 0
	KindDiskGreeting   = 16
	KindMeshGreeting   = 64
	KindOtherFamily    = 65 // then the sender's profile
)

// MeshKey is that of the one record of a mesh's storage. No log begins with it.
const MeshKey = 1 << 63

// MeetOtherFamily handles a KindOtherFamily, or a greeting between a process that agrees on
// views and one that does not. Whichever is in a group turns the other away, if it was sent there.
func (c *Contacts) MeetOtherFamily(p *stack.Port, kind uint64, d layers.Datagram, inGroup bool) {
	switch {
	case kind != KindOtherFamily && inGroup:
		msg := codec.Encode(p.Profile())
		msg.Push(KindOtherFamily)
		stack.Down(p, layers.Datagram{Peer: d.Peer, Msg: msg})
	case kind == KindOtherFamily && !inGroup && slices.Contains(c.Seeds, d.Peer):
		reason := fmt.Sprintf("the group at %s is of another kind of server", d.Peer)
		theirs, _ := codec.Decode[stack.Settings](d.Msg) // they only make the reason clearer
		if here, there := p.Profile().Get(ModeSetting), theirs.Get(ModeSetting); here != "" && there != "" && here != there {
			reason = fmt.Sprintf("%s is %q here but %q in the group (met at %s)", ModeSetting, here, there, d.Peer)
		}
		p.Fail(&view.RefusedError{Reason: reason})
	}
}

// ModeSetting names the setting that says how a stack replicates.
const ModeSetting = "mode"

// OtherFamily is why a process cannot use the storage of one of the other family.
func OtherFamily(place string) error {
	return &view.RefusedError{Reason: place + " belongs to another kind of server"}
}

// strangerMemory is how long a stranger is remembered.
const strangerMemory = 2 * time.Second

// Strangers deals with processes that keep their state the other way: on disk
// where this one keeps it in memory, or the reverse.
type Strangers struct {
	OnDisk bool // this process

	objection string
	until     time.Time
}

// Meet handles a greeting of the other layer, or a KindStranger, for a process in
// the given group or in none. It returns the stranger's group, if it has said so.
func (s *Strangers) Meet(p *stack.Port, kind uint64, d layers.Datagram, mine view.GroupID) (theirs view.GroupID) {
	if kind == KindStranger && !codec.Pop(&d.Msg, (*uint64)(&theirs)) {
		return 0
	}
	if kind != KindStranger || mine != 0 && theirs == 0 {
		stack.Down(p, layers.Datagram{Peer: d.Peer, Msg: codec.Header(KindStranger, uint64(mine))})
	}
	s.objection, s.until = "; "+s.difference("server", d.Peer), p.Now().Add(strangerMemory)
	return theirs
}

// Refusal is why a process cannot join the strangers' group at an address.
func (s *Strangers) Refusal(at netip.AddrPort) error {
	return &view.RefusedError{Reason: s.difference("group", at)}
}

func (s *Strangers) difference(what string, at netip.AddrPort) string {
	here, there := "in memory", "on disk"
	if s.OnDisk {
		here, there = there, here
	}
	return fmt.Sprintf("this server keeps its state %s, but the %s at %s keeps it %s; give all members a data directory (--data), or none",
		here, what, at, there)
}

// Objection says, after a semicolon, why a recent stranger is no partner.
func (s *Strangers) Objection(now time.Time) string {
	if !now.Before(s.until) {
		return ""
	}
	return s.objection
}
