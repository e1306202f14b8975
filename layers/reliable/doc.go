// Package reliable turns datagrams into links that deliver messages exactly once and in order,
// across any number of reconnections. It is also the failure detector.
//
// It needs [layers.Links] and provides [layers.Reliable].
//
// # Guarantees
//
// A link joins two incarnations, and the layer above lists the ones that it wants links to in
// [layers.Peers]. For as long as both ends live and list each other, every [layers.Send] comes
// out as one [layers.Receive], in the order sent. A clean shutdown waits until the listed peers
// that are not suspected have acknowledged what was sent before it.
//
// # Messages
//
// Every frame begins with its kind, the sender's ID and the receiver's ID.
//
//	data       an acknowledgement, a sequence number and a message
//	keepalive  the same without a message; a listed link that is idle sends one every two ticks
//	ack        an acknowledgement and optional flags; it has no sequence number
//	gone       the incarnation that was addressed is no more, or has closed the link
//
// An acknowledgement is cumulative: it is the number of the last message that has arrived.
// The datagrams of the layers above pass through, behind a [layers.Passing] header.
//
// # The normal run
//
//	a                                b
//	|--- data 1, ack 0 ------------->|  Receive
//	|--- data 2, ack 0 ----X         |  the connection breaks: LinkDown at a
//	|--- data 1, ack 0 ------------->|  a duplicate, which b drops
//	|--- data 2, ack 0 ------------->|  Receive
//	|<-- keepalive 1, ack 2 ---------|  a forgets messages 1 and 2
//
// # States of a link
//
//	guest   a peer that is not listed has sent something, having seen the next view first;
//	        the link works, but nothing is reported about the peer
//	listed  the peer is in Peers; the link carries keepalives, and the peer may be suspected
//	gone    the peer has answered "gone", or is [layers.MaxBacklog] bytes behind; the link carries
//	        nothing more, and a listed one is reported as [layers.Severed]
//	closed  the peer is no longer listed, or was the oldest of too many guests; only its ID is
//	        remembered, so that its frames are answered with "gone"
//
// # Invariants
//
//   - A link between two incarnations is opened once and closed once, so its sequence numbers
//     never restart.
//   - The sender keeps each message until it is acknowledged. After a [layers.LinkDown] it sends
//     all of those again.
//   - The receiver takes only the sequence number that it expects next.
//   - A link has at most 4 MiB, and one more message, in flight.
//
// # Failure detection
//
// The acknowledgements of keepalives show whether a link works in both directions. With the
// default [layers.Bound].SuspectAfter, a peer is suspected:
//
//   - at once, if nothing listens at its address, or another incarnation or group does;
//   - after about 1 s in which nothing has come from it, if gossip's probes fail too. The probes
//     do not wait for the peer's stack, so a peer that is merely busy answers them. Package
//     peers has no probes, and over it the silence is enough;
//   - after about 3 s without an acknowledgement in any case. That catches a link that works one
//     way only, and a process that answers probes but is stuck.
//
// A suspicion may be wrong, and is withdrawn when its cause has passed.
package reliable
