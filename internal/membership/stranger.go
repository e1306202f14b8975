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

// This file deals with servers that run another membership layer, and so can never share a group
// with this one. There are two families: vsync and raft agree on views, and mesh does not. Within
// the first family, a stranger is a server that keeps its state the other way: vsync keeps it in
// memory, and raft on disk.

// The kinds of datagram by which the membership layers recognise each other. Each layer has its
// own kind of hello, and numbers its other kinds from there on.
const (
	KindMemoryHello = 1  // the hello of vsync
	KindStranger    = 15 // followed by the sender's group, or 0
	KindDiskHello   = 16 // the hello of raft
	KindMeshHello   = 64 // the hello of mesh
	KindOtherFamily = 65 // followed by the sender's profile
)

// MeshKey is the key of the one record in a mesh's storage. No Raft log begins with it.
const MeshKey = 1 << 63

// MeetOtherFamily handles a hello from the other family, or the KindOtherFamily that answers one.
// A process that is in a group answers the hello. A process that is in none stops when one of its
// seeds gives that answer.
func (c *Contacts) MeetOtherFamily(p *stack.Port, kind uint64, d layers.Datagram, inGroup bool) {
	if kind != KindOtherFamily {
		if inGroup {
			msg := codec.Encode(p.Profile())
			msg.Push(KindOtherFamily)
			stack.Down(p, layers.Datagram{Peer: d.Peer, Msg: msg})
		}
		return
	}
	if inGroup || !slices.Contains(c.Seeds, d.Peer) {
		return
	}
	reason := fmt.Sprintf("the group at %s is of another kind of server", d.Peer)
	theirs, _ := codec.Decode[stack.Settings](d.Msg) // they only make the reason clearer
	here, there := p.Profile().Get(ModeSetting), theirs.Get(ModeSetting)
	if here != "" && there != "" && here != there {
		reason = fmt.Sprintf("%s is %q here but %q in the group (met at %s)", ModeSetting, here, there, d.Peer)
	}
	p.Fail(&view.RefusedError{Reason: reason})
}

// ModeSetting names the setting that says how a stack replicates.
const ModeSetting = "mode"

// OtherFamily is why a process cannot use storage that a server of the other family has written.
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

// Meet handles a stranger's hello, or a KindStranger. Mine is this process's group, or zero. Meet
// returns the stranger's group, if the datagram names it.
func (s *Strangers) Meet(p *stack.Port, kind uint64, d layers.Datagram, mine view.GroupID) (theirs view.GroupID) {
	isHello := kind != KindStranger
	if !isHello {
		group, ok := d.Msg.Pop()
		if !ok {
			return 0
		}
		theirs = view.GroupID(group)
	}
	// A KindStranger is answered only by a process in a group to one in none, so the exchange ends.
	onlyThisHasGroup := mine != 0 && theirs == 0
	if isHello || onlyThisHasGroup {
		stack.Down(p, layers.Datagram{Peer: d.Peer, Msg: codec.Header(KindStranger, uint64(mine))})
	}
	s.objection = "; " + s.difference("server", d.Peer)
	s.until = p.Now().Add(strangerMemory)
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
	return fmt.Sprintf("this server keeps its state %s, but the %s at %s keeps it %s; "+
		"give all members a data directory (--data), or none", here, what, at, there)
}

// Objection says why this process cannot found a group with a stranger that it has met lately, or
// returns "". The text begins with a semicolon, so that it can be appended to a reason.
func (s *Strangers) Objection(now time.Time) string {
	if !now.Before(s.until) {
		return ""
	}
	return s.objection
}
