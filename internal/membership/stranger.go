package membership

import (
	"fmt"
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The kinds of datagram by which the membership layers recognise each other. A
// layer numbers its other kinds from its greeting's on.
const (
	KindMemoryGreeting = 1
	KindStranger       = 15 // then 1 if the sender is in a group, or else 0
	KindDiskGreeting   = 16
)

// strangerTicks is how long a stranger is remembered.
const strangerTicks = 10

// Strangers deals with processes that keep their state the other way: on disk
// where this one keeps it in memory, or the reverse.
type Strangers struct {
	OnDisk bool // this process

	objection string
	until     int
}

// Meet handles a greeting of the other layer, or a KindStranger. A process that
// has never been in a group is refused by one that is.
func (s *Strangers) Meet(p *stack.Port, now int, kind uint64, d layers.Datagram, inGroup, newcomer bool) {
	var theirs uint64
	if kind == KindStranger && !codec.Pop(&d.Msg, &theirs) {
		return
	}
	if kind != KindStranger || inGroup && theirs == 0 {
		var mine uint64
		if inGroup {
			mine = 1
		}
		stack.Down(p, layers.Datagram{Peer: d.Peer, Msg: codec.Header(KindStranger, mine)})
	}
	if theirs == 1 && newcomer {
		p.Fail(&view.RefusedError{Reason: s.difference("group", d.Peer)})
	}
	s.objection, s.until = "; "+s.difference("server", d.Peer), now+strangerTicks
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
func (s *Strangers) Objection(now int) string {
	if now >= s.until {
		return ""
	}
	return s.objection
}
