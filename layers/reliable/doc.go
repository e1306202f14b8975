// Package reliable turns datagrams into links between incarnations that deliver
// exactly once and in order, across any number of reconnections.
//
// It needs [layers.Links] and provides [layers.Reliable].
//
// Each message is numbered and kept until the peer acknowledges it. After a
// [layers.LinkDown] everything unacknowledged is sent again, and the receiver
// takes only the number that it expects. A link between two incarnations is
// opened once and closed once, so its numbers never restart.
//
// An idle link carries empty messages. The same acknowledgements then show whether
// the link works in both directions, and that is the failure detector. With the
// default [layers.Bound].SuspectAfter, a peer is suspected:
//
//   - at once, if nothing listens at its address, or another incarnation does;
//   - after about 1 s in which nothing has come from it, if gossip's probes fail too.
//     They do not wait for the peer's stack, so one that is merely busy answers them;
//   - after about 3 s without an acknowledgement in any case, which catches a link
//     that works one way only, or a process that answers probes but is stuck.
package reliable
