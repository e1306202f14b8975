// Package gossip finds other processes and spreads word of their failure, using
// hashicorp/memberlist on the transport's port.
//
// It needs [layers.Links] from the real transport, and provides [layers.Discovery]. The example of
// package transport runs the two together. The simulator has gossip built in. Over a transport that
// has no real port, use package peers.
//
// # Guarantees
//
// There are none: all that gossip reports is a hint, and may be late or wrong. The membership
// layer above decides who is in the group.
//
// # Messages
//
// The layer has no messages of its own. Memberlist's probes and rumours go over the port's UDP
// socket, and its exchanges of whole lists go over TCP connections that the transport hands up.
// All are encrypted with the key in [layers.Bound]. Without a secret, that key follows from the
// group's name, so it keeps out stray traffic but hides nothing.
//
// Memberlist also spreads each process's announcement: the names of its layers that are not local,
// cut short at 240 bytes, and whether it is in a group. Two processes that differ in a layer which
// rewrites datagrams cannot read each other's hellos, and learn why from the announcements.
//
// # The normal run
//
//	layers above            gossip                  another process
//	|                         |--- join a seed -------->|
//	|                         |<-- who is alive --------|
//	|<-- Contacts ------------|                         |
//	|                         |                         X  it crashes
//	|--- Doubt -------------->|--- three pings ---X
//	|<-- Rumour --------------|  none is answered
//
// A [layers.Rumour] also travels up when memberlist's own rounds of probes give a process up.
//
// # States of an address
//
//	alive    memberlist lists a process there; the address is in [layers.Contacts].Others
//	missing  it is a seed's, or a peer's in [layers.Peers], and is not alive; it is dialled about
//	         once a second, since memberlist does not heal a long partition by itself; such
//	         addresses are dialled one after another, so a silent one delays the rest
//	doubted  it is being probed, whether it is alive or not; further Doubts are ignored meanwhile
//
// # Invariants
//
//   - Memberlist's callbacks never wait for the stack. They write to an address book, and another
//     goroutine carries its changes in.
//   - Each start has its own name in memberlist. The end of an old process is no Rumour while a
//     new one is alive at the same address.
//   - A seed whose name stops resolving keeps its last addresses.
package gossip
