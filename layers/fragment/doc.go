// Package fragment carries messages of up to [MaxMessage] bytes over layers that carry only
// [layers.MaxPayload]. It cuts a large message into fragments, and puts them together again.
//
// It needs [layers.Views], and provides [Large]. It serves [layers.Send], and whichever of
// [layers.Cast] and [totalorder.Broadcast] the layers below offer. Its place is above the layers
// that order messages and transfer state, and below the application.
//
// # Guarantees
//
//   - A message is delivered whole or not at all, and in its place among its sender's messages of
//     the same kind.
//   - Casts keep view synchrony, and causal order if the layers below provide it. A cast is
//     delivered in the view of its last fragment, by every process that goes on to the next view.
//     That includes a process that has joined after the first fragment.
//   - Broadcasts keep their uniform total order. A broadcast has the position of its last
//     fragment, so the positions that the layers above see rise, but have gaps.
//   - A large message puts no more on a link at a time than a stream of small ones does. So it
//     causes no suspicion, and a view change does not wait for its end.
//
// The layer reports [layers.Congestion] while casts or broadcasts wait in it. It holds a
// [stack.Shutdown] back until it has sent everything, for as long as the process serves. A process
// that is excluded drops what it has not sent.
//
// # Messages
//
//	whole     a message of at most layers.MaxPayload bytes, which is not copied
//	fragment  the size of a larger message, an offset, and layers.MaxChunk bytes or the rest
//	abandon   a cast: the sender has given up its incomplete cast
//	credit    a Send: so many more bytes of the peer's Sends have arrived
//
// A sender has one large message of each kind under way at a time, or one for each peer in the case
// of Sends. Later messages wait behind it. So a fragment needs no message number. A message that
// breaks this protocol stops the receiver's stack.
//
// # Casts
//
// A stack of casts has no state transfer, so the sender must give a joiner the fragments that it
// has missed. Each fragment is cast for the current view only. By view synchrony, every process
// that passes from one view to the next has the fragments that the sender has itself delivered.
// The sender therefore knows how much each process has, and in a new view it goes on from the least
// of these. A process ignores a fragment that it has already.
//
//	view 4: a b      a casts 0 1 2 3, of which 0 1 2 are delivered
//	view 5: a b c    c has nothing, so a casts 0 1; c then crashes
//	view 6: a b      both have 0 1 2, so a casts 3 4, and the message is delivered
//
// A large cast whose Within names a view is abandoned when that view ends.
//
// A joiner makes the sender start again. So joiners starve the sender, and its later casts, if the
// view always has one that stays for less time than the message takes. A process that keeps
// returning only delays the sender, which makes progress whenever that process is out of the view.
//
// # Broadcasts
//
// The order layer delivers each fragment once, whatever views come, so nothing is sent again. The
// incomplete messages are part of the replicated state. The layer notes them when a
// [totalorder.Snapshot] passes on its way up, and puts them in front of the application's state when
// it comes down. It takes them off again in [totalorder.Restore]. A layer that stores snapshots must
// therefore stand below this one.
//
// The incomplete message of a sender that has left the view is dropped, but only in a view that
// has this process as a member. A joiner sees views ahead of the deliveries that it replays, and the
// rest of the message may be among those. The incomplete messages outlast an exclusion, since the
// order layer may resume where it had stopped.
//
// # Sends
//
// At most about 2 MiB of Sends to one peer are under way. The peer returns credit as they arrive,
// whatever its application does. A small Send goes at once unless that window is full. All that is
// kept for a peer is dropped when it leaves the view.
//
// # Bounds
//
// A message has at most [MaxMessage] plus [layers.MaxHeaders] bytes. At most [layers.MaxBacklog]
// bytes may wait as casts, as broadcasts, and as Sends to each peer; that is three of the largest
// messages. The stack fails beyond these bounds. Sends cause no Congestion, so the layer above must
// bound them itself. A receiver keeps one incomplete message of each kind for each sender.
package fragment
