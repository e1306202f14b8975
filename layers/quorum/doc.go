// Package quorum replicates cells by weighted voting, after Gifford, and after Attiya, Bar-Noy and
// Dolev (ABD). Reads and writes are linearizable, and a failure causes no pause while a quorum is left.
//
// It needs [layers.Mesh] and provides [layers.Cells]. It keeps the cells in memory only.
//
// Each server has a weight, which is its number of votes. A read needs R votes and a write needs W, out
// of a total of N. Because R + W > N and 2W > N, every quorum meets every write quorum.
//
// # An access
//
// The replica that is asked coordinates the access, in at most two phases. It counts its own votes
// in both. This is a write among three servers, with W = 2:
//
//	coordinator                    b                  c
//	     | -- fetch: keys -------> | ---------------> |    phase 1: learn the newest version
//	     | <- answer: cells ------ |                  |
//	     | -- store: cells ------> | ---------------> |    phase 2: store under a higher version
//	     | <- answer ------------- |                  |
//	     | sends Accessed up
//
// An access that only reads fetches from a read quorum, and one that writes fetches from a write quorum.
// A read needs the second phase only if it cannot tell that a write quorum has what it has read. It then
// writes that back, so it returns nothing that a later read could miss.
//
// # Vote slots
//
// A server that restarts has lost its cells, so it must not simply go on casting its predecessor's votes.
// The votes therefore belong to slots, and a process votes only while it holds a slot. One process's
// hold on a slot is an epoch of that slot.
//
// Every process has a table of the slots, and sends it to its peers whenever it changes, ahead of any
// later message. An answer counts only while the table shows the epoch in which it was given. So a
// process that has heard of a restart disregards whatever the predecessor has acknowledged.
//
// # States of a process
//
//	without a slot --> bidding --> holding --> voting
//
// A process requests the slot of its name, or else a vacant slot of its weight, or else a new slot if the
// total has room. As in Paxos, that takes two rounds:
//
//   - Bidding: it puts a higher ballot on the slot, and learns whether the holder has stopped.
//   - Holding: it begins an epoch of its own, and copies the cells from its peers.
//
// It bids again if it has been outbid, or if the slot's epoch changes. So a request that arrives late
// cannot displace a process that votes. The founder of a group skips the waiting, and votes at once.
//
// A slot is active once a process has voted in it. A round is over once, at one instant,
//
//   - active slots with W votes, counting the process's own, have its table. A bidder may stand in for
//     a holder that has stopped. If the process's own slot is not yet active, every occupied slot must
//     have the table;
//   - at least one of the processes in those slots votes; and
//   - the slots that may have acknowledged a write, and in which none of those processes votes, weigh
//     less than W.
//
// By the last two rules, any later round hears from a process that votes in one of the first rule's slots.
// So each round learns of all rounds that had an earlier instant, and meets every write quorum. If too
// many servers have lost their memory for that, only [view.Force] helps.
//
// A slot falls vacant when its server leaves, or by a [view.Forget].
//
// # Messages
//
//	report         the sender's table, its own slot, and whether it votes
//	fetch, store   the two phases of an access
//	answer         the answer to either
//	ping, pong     a round's proof that a peer is running and has the table
//	force          tells the peers of an operator's FORCE
//
// A copy of the cells, and any cell that is news to a replica, travel in messages of the package feed.
//
// # Invariants
//
//   - A replica's version of a cell never falls, and no two writes have the same version.
//   - Merging two copies of a slot keeps the later epoch and the higher bid, in whichever order they come.
//   - The votes of a slot count at most once in a quorum, and only in the epoch that the table shows.
//   - If more than N votes have been given out, N, R and W all grow by the excess, so quorums still meet.
//
// Safety assumes that one process at a time runs under a name, and that only a server which has stopped
// is forgotten.
//
// # The code
//
// Each part owns its state, and uses only those above it in this list:
//
//	slotTable     slots.go         the slots, and how two tables merge
//	replica       replica.go       this process's cells
//	voters        voters.go        the table as shared with the peers, and who votes in which slot
//	round         round.go         one round of a request, and the rules for when it is over
//	slotRequest   request.go       the states above
//	coordinator   coordinator.go   the accesses under way, each of which is in access.go
//	layer         quorum.go        passes events to the parts, and reports the status
package quorum
