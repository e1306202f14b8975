// Package propagation spreads an application's updates to all replicas, and says when writers and
// readers may be answered.
//
// It needs [totalorder.Order] and provides [layers.Propagation]. Every replica applies the same
// updates in the same order. An update that has been confirmed survives for as long as a quorum
// does. The [Config] decides what a read may return.
//
// # A write
//
// The application sends a [layers.Update] down, and every replica gets a [layers.Apply]. The
// writer's replica then gets a [layers.Confirm]. Under [BestEffort] that comes at once. Under
// [Atomic] it comes when every other member has acknowledged the update or has been excluded.
//
//	writer's replica                  other replicas
//	Update
//	  |----- update, in total order ----->|
//	Apply                               Apply
//	  |<------------ applied -------------|
//	Confirm
//
// # A read
//
// The application sends a [layers.Query] down, and reads its own state when it gets a
// [layers.Readable]. Under BestEffort that comes at once. Under Atomic the layer first sends a
// barrier through the order. When the barrier is delivered, the replica has applied every update
// that was ordered before the read began.
//
// # Messages
//
//	update   a Broadcast  the application's update
//	barrier  a Broadcast  nothing; only its sender acts on it
//	applied  a Send       the last position that the sender has applied
//
// # State
//
// For writers, the layer keeps the positions of its unconfirmed updates, and how far each member
// has acknowledged. For readers, it keeps the tickets that have been asked and answered. It stores
// nothing in snapshots.
//
// # Invariants
//
//   - Updates are confirmed in the order sent. Acknowledgements are cumulative.
//   - Under Atomic, nothing is confirmed in a view that does not serve.
//   - At most one barrier is under way. It answers only the queries that came before it was sent.
//   - Under Atomic, a replica that is not serving refuses reads.
package propagation
