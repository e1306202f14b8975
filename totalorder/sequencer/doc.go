// Package sequencer orders messages in memory, through the view's leader.
//
// It needs [layers.ViewSynchrony] below and [totalorder.StateTransfer] above, and provides
// [totalorder.Order].
//
// # The normal run
//
// A sender gathers the broadcasts of one turn into a batch, and sends the batch to the leader. The
// leader gives it the next position, and casts it to the view.
//
//	sender               leader               others
//	  |---- submit ------->|                    |
//	  |<--- ordered -------|---- ordered ------>|
//	  |   vsync waits until a majority holds it |
//	Deliver             Deliver              Deliver
//
// A sender keeps each batch until it has delivered it, and submits it again after a view change.
//
// # Rejoining
//
// Every member keeps a tail: a bounded list of the latest batches. A member that was excluded, and
// is admitted again, fetches what it has missed from the leader's tail. It asks for the whole state
// only if the tail does not reach back far enough. There is no tail at the first feature level, or
// if the layers above cannot go on from the state that they had when they were excluded.
//
// # Messages
//
//	submit   sender to leader   a batch
//	ordered  leader to all      a batch, its sender and its position
//	fetch    joiner to leader   the position that the joiner has reached
//	piece    leader to joiner   the next batches of the tail, and whether they end it
//	noTail   leader to joiner   the tail does not reach back to that position
//
// # States
//
// No one field holds the state. It follows from the view, the fetch, and the queue of the sequence.
//
//	outside     The process is in no view. Its broadcasts are dropped.
//	fetching    It has been admitted again, and fetches the tail. New batches are queued.
//	restoring   It has been admitted, and waits for a snapshot. New batches are queued.
//	replaying   It has the state, and delivers the queue a step at a time.
//	delivering  It delivers batches as they come. It submits its own only in this state.
//
// # Invariants
//
//   - The order is uniform because the cast is. No member delivers a batch before a majority holds
//     it, not even the leader.
//   - Each incarnation numbers its messages, and the leader takes only the batch that comes next
//     from it. That drops duplicates, and keeps each sender's order.
//   - Every member tracks those numbers as it delivers, and snapshots carry them. So any member can
//     become the leader.
//   - The leader casts a batch for one view only. A batch that misses that view is not delivered
//     in the next, where its position may be given to another.
package sequencer
