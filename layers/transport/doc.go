// Package transport is the bottom layer of a real process: TCP links to its peers, on one port
// that it shares with gossip.
//
// It needs nothing, and provides [layers.Links].
//
// # Guarantees
//
// A [layers.Datagram] arrives whole and at most once. Datagrams to one address arrive in order
// and without gaps, unless a [layers.LinkDown] for that address follows. The transport never sends
// anything again; package reliable does that. With a key, links use mutually authenticated TLS 1.3.
//
// # Messages
//
// A link is a TCP connection that carries datagrams one way, so two processes that talk have two.
//
//	hello      "Pilha", the wire version and a few strings; the dialler sends two
//	answer     the same layout, with one string: empty, or why the link is refused
//	frame      the wire version, a length of 24 bits and one datagram
//	heartbeat  one byte a second, against the flow of the frames
//
// A connection whose first byte is not that of a hello is gossip's, as is the port's UDP socket.
// Both are handed up in [layers.Bound].
//
// # The normal run
//
//	dialler                                  listener
//	|--- hello: "tls" or "plain" ------------->|  compares wire versions and the use of a key
//	|<-- answer -------------------------------|
//	|<== TLS handshake, if there is a key ====>|  each end checks the other's key
//	|--- hello: group name, own address ------>|  compares group names
//	|<-- answer -------------------------------|
//	|--- frame, frame, ... ------------------->|  Datagram, Datagram, ...
//	|<-- heartbeat ----------------------------|
//
// # States of a link
//
//	absent       the first datagram for an address opens a link
//	dialling     datagrams queue up while the link connects and shakes hands
//	established  the datagrams of one turn leave together, in as few writes as possible
//	dropped      what was queued is lost, LinkDown travels up, and the link is absent again
//
// A link is dropped if it cannot be made, if it fails, if no heartbeat comes for 3 s, if 16 MiB
// wait for it, if the peer's key leaves the [Keyring], or if it carries nothing for 30 to 60 s.
// Thanks to the heartbeat, a connection that has gone silent is replaced in seconds, and not when
// TCP gives up.
//
// # Invariants
//
//   - There is at most one outgoing link to an address.
//   - Each link that is dropped is reported by exactly one LinkDown.
//   - The stack's goroutine never waits for a connection. Each has goroutines of its own, which
//     enter the stack through [stack.Port.Post].
//   - No frame is read from a connection until its handshake has succeeded.
package transport
