// Package peers finds the group at a fixed list of addresses. It stands in place of gossip, and has
// no sockets, goroutines or messages, so it works over any transport. The comment of package layers
// has the contract that a transport must meet.
//
// It needs [layers.Links], provides [layers.Discovery], and goes below reliable. Every member of a
// group must use it in place of gossip, but their lists may differ.
//
// # The list
//
// The addresses are the process's seeds. With none, and no Expect in its membership layer, the
// process founds a group. A joiner needs the address of only one running member, and learns of the
// others from it. Under Expect, list all the processes, since those that have no group yet do not
// pass addresses on.
//
// # Failed links
//
// A transport may answer every datagram with a [layers.LinkDown] at once. So that the layers above do
// not spin, this one passes the first on, and gathers those of the next 10 ms.
//
// # What it does not do
//
//   - It resolves no names, and the list cannot change while the process runs.
//   - It does not probe. A peer is suspected once it has been silent for [layers.Bound].SuspectAfter,
//     even if its stack is merely busy. Raise SuspectAfter if that may happen.
//   - It does not announce the process's layers. A joiner that differs from its group in a layer
//     which rewrites datagrams is not refused. It waits, and its reason names that possibility.
package peers
