package raft

import (
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// The kinds of datagram, with what each carries. In all but a hello, the kind is followed by the
// group, the ID of the sending server and the ID of the receiving one. Any datagram may be lost, and
// is then sent again.
const (
	kindHello        = iota + membership.KindDiskHello // a hello
	kindRaft                                           // see packRaft
	kindSubmit                                         // a sender, how many of its own it has delivered, a batch
	kindReport                                         // a report
	kindOffer                                          // the leader's term, and a snapshot
	kindChunkRequest                                   // a file and an index
	kindChunk                                          // a file, an index and the data
	kindForce                                          // 1 for a FORCE that goes ahead anyway
	kindLags                                           // []lag
	kindStoreLevel                                     // a feature level, which the receiver supports
	kindResubmit                                       // nothing; the first release does not know this kind
)

// A network sends this layer's datagrams.
type network struct {
	*environment
	cluster *cluster
}

// send sends a message to a server of the group.
func (n *network) send(to serverID, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(n.self.group), uint64(n.self.server), uint64(to))
	n.sendTo(n.cluster.addrOf(to), msg)
}

func (n *network) sendTo(addr netip.AddrPort, msg stack.Message) {
	if addr.IsValid() && addr != n.self.member.Addr {
		stack.Down(n.port, layers.Datagram{Peer: addr, Msg: msg})
	}
}

// accept pops the header that send has put after the kind, and returns the sender. It returns nil
// unless the datagram is for this server, from another of its group.
func (n *network) accept(d *layers.Datagram) *peer {
	var group, from, to uint64
	if !codec.Pop(&d.Msg, &group, &from, &to) {
		return nil
	}
	isForThisServer := group == uint64(n.self.group) && to == uint64(n.self.server)
	isFromAnother := from != to && serverID(from).valid()
	if !isForThisServer || !isFromAnother {
		return nil
	}
	return n.cluster.hear(serverID(from), d.Peer)
}
