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
// any other message. An answer counts only while the table shows the tenure in which it was given,
// so whoever has heard of a restart voids what the predecessor has acknowledged.
//
// A process claims the seat of its name, a vacant one of its weight, or a new one if the total has
// room. As in Paxos, that takes two rounds. In the first it bids, and learns whether the holder has
// stopped. In the second it is the holder, and copies the cells. It starts again if it has been
// outbid or the holder changes. So nothing displaces a process that counts, however late it arrives.
//
// A seat has opened once a process has counted in it. A round is over once, at one instant,
//
//   - opened seats with W votes have the table, where a bidder may stand in for a holder that has
//     stopped. If its own has not opened, every occupied seat must have it;
//   - at least one of those processes counts; and
//   - the seats that may have acknowledged a write, and in which none of them counts, weigh less than W.
//
// By the last two rules, any later round hears from one that counts in a seat of the first. So each
// round learns of all that had an earlier instant, and meets every write quorum. If too many have
// lost their memory for that, only [view.Force] helps.
//
// A seat falls vacant when its server leaves, or by a [view.Forget]. Safety assumes that one process
// at a time runs under a name, and that only a server which has stopped is forgotten.
package quorum
