// Package vsync provides view synchrony: one agreed line of views, and
// multicast whose deliveries agree with it.
//
// It needs [layers.Reliable] and [layers.Discovery], and provides
// [layers.Views] and [layers.ViewSynchrony].
//
// # Guarantees
//
// A group has at most one view of each number. A cast is delivered only once a
// majority of the voters hold it, or all members do, and a next view is decided only
// by a quorum of the voters; the two always share a member, so what anyone delivers is
// delivered by all who enter the next view. None of this depends on clocks or on a
// suspicion being right.
//
// The voters are the members and the witnesses. A witness is a server that was
// excluded and may still be running; see witness.go.
//
// # A view change
//
// The coordinator is the oldest member that has a quorum in reach, with preference for
// one that can make a view which serves. It runs one instance of Paxos among the old
// view's voters, with a flush between its two phases:
//
//	prepare → report     each wedges (stops casting, acknowledging and
//	                     delivering) and hands over what the coordinator lacks
//	flush   → flushed    each receives what it lacks of the cut
//	accept  → accepted   a quorum accepts the pair (next view, cut)
//	install              each delivers up to the cut and enters the next view
//
// Only those who have flushed are carried into the next view, so whoever learns
// the decision can act on it at once, whichever coordinator made it. Everyone
// passes the decision on before sending anything in the new view. On a FIFO link
// a message therefore never arrives ahead of its view.
//
// # Finding the group
//
// Processes that share no view speak in greetings: datagrams, repeated at each
// tick, that say who the sender is and what view it is in. They are how a
// process finds its group, founds one, and learns that it has been excluded.
// An incarnation is offered to one founding or one view change only. A process
// that tries again takes a new one, so that nothing late can be mistaken for it.
package vsync
