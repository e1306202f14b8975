// Package statetransfer brings a joiner the group's state while the group goes on serving.
//
// It needs [totalorder.Order] and provides [totalorder.StateTransfer]. The application takes part
// through two events: it fills in a [totalorder.Snapshot], and reads a [totalorder.Restore].
//
// # The normal run
//
// The joiner asks the donor, which is the member with the lowest address and port. The donor takes
// a snapshot between two deliveries, and streams it in checksummed chunks. Meanwhile the joiner's
// order layer queues the messages that follow the snapshot.
//
//	joiner                            donor
//	NeedState
//	  |----------- request ------------>|  Capture, Snapshot
//	  |<---------- begin ---------------|
//	  |<---------- chunk ---------------|
//	Restore
//	  |----------- credit ------------->|
//	  |<---------- last ----------------|
//	Restore, Restored
//	  |----------- done --------------->|
//
// # Messages
//
// Each message carries the number of the joiner's attempt.
//
//	request  joiner to donor  asks for a new snapshot
//	begin    donor to joiner  the snapshot's checkpoint and size
//	chunk    donor to joiner  data, and the checksum of all data so far
//	last     donor to joiner  the final chunk
//	credit   joiner to donor  the donor may send one more chunk
//	done     joiner to donor  the final chunk has arrived, or the joiner has given this donor up
//
// # States
//
// A joiner is idle, waits for begin, or receives chunks. It starts a new attempt if its donor leaves
// the view or a checksum fails. Any other view change leaves the transfer alone. If the donor has not
// begun after a minute, the joiner asks the next member, and waits twice as long for that one.
//
// A donation waits for its snapshot, streams, and then waits for done. It ends early if its joiner
// asks again or leaves the view. A donor that is shutting down finishes its donations first, unless
// it is in a minority.
//
// # Invariants
//
//   - A joiner ignores every message that is not from its current donor and attempt.
//   - A joiner's snapshot is taken after its request has arrived. Requests never share a snapshot.
//   - A donor has at most one donation for each joiner, with at most eight chunks under way.
//   - The application sees a chunk only after its checksum has been verified.
package statetransfer
