package vsync

import (
	"log/slog"
	"net/netip"

	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A process is the identity, the settings and the clock of this process. The parts that outlive a
// view share it.
type process struct {
	port *stack.Port

	runID uint64      // drawn at the start, and the same for all incarnations
	self  view.Member // its ID is the current incarnation
	offer offer       // what the current incarnation has been offered to, or zero

	profile   stack.Settings // what it must have in common with its group
	expect    int            // Config.Expect
	supported int            // the highest feature level that it supports

	timeouts timeouts.Timeouts
	ticks    int // the clock by which every timeout is measured

	leaving bool // the layers above have asked it to shut down
}

// An offer names the one decision that may put an incarnation in a view: the view change that ends
// view number of the group or, if number is 0, the group's bootstrap.
type offer struct {
	group  view.GroupID
	number uint64
}

// offerToFollow returns the offer to join the view that comes after v.
func offerToFollow(v view.View) offer { return offer{group: v.Group, number: v.Number} }

// makeOffer offers the process to one decision, and reports whether that offer is new. An
// incarnation is offered only once, so that a late answer to an earlier offer cannot be taken for
// the answer to this one.
func (p *process) makeOffer(to offer) (isNew bool) {
	if p.offer == to {
		return false
	}
	if p.offer != (offer{}) {
		p.reincarnate()
	}
	p.offer = to
	return true
}

// reincarnate gives the process a new ID, which has no links and has been offered to nothing.
func (p *process) reincarnate() {
	p.self.ID = view.ID(p.random())
	p.offer = offer{}
	stack.Down(p.port, layers.Peers{Self: p.self.ID})
}

// random returns a number that is not zero.
func (p *process) random() uint64 { return max(p.port.Rand().Uint64(), 1) }

func (p *process) newGroupID() view.GroupID { return view.GroupID(p.random()) }

func (p *process) log() *slog.Logger { return p.port.Log() }

// sendDatagram sends a message that needs no shared view, and that may be lost or overtaken.
func (p *process) sendDatagram(to netip.AddrPort, kind uint64, msg stack.Message) {
	msg.Push(kind)
	stack.Down(p.port, layers.Datagram{Peer: to, Msg: msg})
}
