// Package quorum replicates cells by weighted voting, after Gifford, and Attiya, Bar-Noy and
// Dolev. Reads and writes are linearizable, and a failure costs no pause while a quorum is left.
//
// It needs [layers.Mesh] and provides [layers.Cells].
//
// # An access
//
// The replica that is asked collects the versions of the cells from a read quorum or, for a write,
// from a write quorum. It then stores at a write quorum what it writes, under a higher version,
// and what it has read and not all had. A read therefore returns nothing that a later one can miss.
//
// # Seats
//
// The votes are seats, in a table that a process sends to its peers whenever it changes, ahead of
// any other message. An answer or a copy counts only while the table shows the claim under which
// it was given, so whoever has heard of a restart voids what the predecessor has acknowledged.
//
// A process claims the seat of its name, a vacant one of its weight, or a new one if the total
// has room. It counts once
//
//   - a write quorum has seen the claim, so that any successor's will outrank it;
//   - every other seat has, if the seat is new, and has then heard that all have;
//   - every server that it or they know of has, if the seat was another name's and 2W > N+1,
//     since a rival for the seat could answer a read, or give a copy, beside none who knew better; and
//   - it has copied the cells of so many that the rest, with its own seat, are no write quorum.
//
// That is so for every claim, also one that it must repeat because older news has outranked the last.
//
// If too many have lost their memory for that, only [view.Force] helps. A seat falls vacant when
// its server leaves or is forgotten. Safety assumes that one process at a time runs under a name,
// and that only a server which has stopped is forgotten; so give the mesh a long ForgetAfter.
package quorum
