package layers

import (
	"net"
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Bound travels up once, before any other event, with the address at which
// others reach this process. The package comment has the contract of a transport.
type Bound struct {
	Addr netip.AddrPort
	// Packets and Streams are the rest of the port, for a discovery protocol:
	// its UDP socket, and the TCP connections that are not the transport's.
	// Both are nil in the simulator, and may be nil under package peers.
	Packets net.PacketConn
	Streams <-chan net.Conn
	// Key is for that protocol to seal its traffic with. Only processes with the
	// same group name and secret have the same one.
	Key []byte
	// SuspectAfter is the silence after which this process suspects a member. The layers
	// derive their other failure timers from it. Zero stands for the default.
	SuspectAfter time.Duration
}

// A Datagram travels down to be sent to Peer, and up when it has come from
// Peer. It arrives whole and at most once. Datagrams to one address arrive in
// order and without gaps, unless a [LinkDown] for that address follows.
type Datagram struct {
	Peer netip.AddrPort
	Msg  stack.Message
}

// Arriving travels up now and then while a datagram from Peer is slow to come in.
type Arriving struct {
	Peer  netip.AddrPort
	Bytes int // that have come since the last Arriving
}

// LinkDown travels up when datagrams sent to Peer may have been lost. The next
// one makes a new link.
type LinkDown struct {
	Peer   netip.AddrPort
	Cause  Cause
	Detail string // for an operator; it may be empty
}

// A Cause says what a [LinkDown] shows about the peer.
type Cause int

// The causes of a [LinkDown].
const (
	Broken  Cause = iota // the link failed or could not be made; the peer may be well
	Vacant               // nothing listens at the address
	Foreign              // what listens there has another group name, key or wire version
)

// Contacts travels up at the start and whenever it changes. It lists addresses
// where the group may be found.
type Contacts struct {
	// Seeded is true if the user named seeds, even if none resolves yet.
	Seeded  bool
	Seeds   []netip.AddrPort
	Others  []netip.AddrPort // heard of through gossip
	Problem string           // why a seed is missing from Seeds
}

// A Doubt travels down when nothing has come from Peer for a while. Gossip probes it
// at once, and sends a [Rumour] up if that has no answer. Without a Rumour, a silent peer
// is suspected only after nearly three times [Bound].SuspectAfter.
type Doubt struct{ Peer netip.AddrPort }

// A Rumour travels up when gossip believes that the process at Peer is dead.
type Rumour struct{ Peer netip.AddrPort }

// Peers travels down to name this process's incarnation, and the peers to which it keeps reliable
// links. The link to a peer that is no longer listed is closed for good. A new Self closes all
// links.
type Peers struct {
	Self   view.ID
	Others []view.Member
}

// Send travels down with a message for one other peer. For as long as both
// live and list each other, its messages arrive exactly once and in order.
type Send struct {
	To  view.ID
	Msg stack.Message
}

// Receive travels up with the message of a [Send].
type Receive struct {
	From view.ID
	Msg  stack.Message
}

// Suspicion travels up when a peer stops answering, and when it answers again.
// It may be wrong, and no guarantee depends on it.
type Suspicion struct {
	Peer      view.ID
	Suspected bool
}

// Severed travels up once when the link to a listed peer has been closed for good, at either
// end. The two can have another link only when one of them has a new incarnation.
type Severed struct{ Peer view.ID }
