// Package timestamp orders messages by their senders' clocks, with no leader. It is the
// preventive replication of Pacitti, Minet and Simon.
//
// It needs [layers.ViewSynchrony] below and [totalorder.StateTransfer] above. It provides
// [totalorder.Order] for as long as no message takes longer than [Config].MaxDelay.
//
// # The normal run
//
// A sender casts each batch with a timestamp. Every member keeps a queue for each sender, and
// delivers the batches in the order of their timestamps. A batch is stable once every member has
// been heard from with that timestamp or a later one, since nothing earlier can then arrive.
// A member with nothing to send casts a heartbeat, so only a silent member makes the others wait.
//
//	a                     b                     c
//	|---- batch 10 ------>|-------------------->|
//	|<--------------------|--- heartbeat 11 --->|
//	|<--------------------|<-- heartbeat 12 ----|
//	Deliver             Deliver              Deliver
//
// A batch that is not stable by its timestamp + MaxDelay + Epsilon is delivered all the same. That
// is a tentative delivery.
//
// # Late messages
//
// Before its first tentative delivery, a member takes a snapshot of its application. A message
// that takes longer than MaxDelay is logged and counted. If it belongs before a tentative
// delivery, the member repairs the order:
//
//  1. It waits until all its tentative deliveries are stable.
//  2. It restores the snapshot.
//  3. It delivers the batches in the right order. Those that it had delivered before have
//     [totalorder.Deliver].Again set.
//  4. For ten seconds, it delivers only what is stable.
//
// So replicas never stay apart and nothing is lost, but an answer that was given meanwhile may have
// been wrong.
//
// # Messages
//
// Both are casts, and carry a timestamp.
//
//	batch      also carries the position at which the view began, and the batch
//	heartbeat  says only that the sender's next timestamp will be higher
//
// # States
//
//	stable     All that has been delivered is stable.
//	tentative  The member holds a snapshot, and has made tentative deliveries since.
//	misordered A late batch belongs before one of those. No more are made.
//	restoring  They have all become stable, and the snapshot is being restored.
//
// # Invariants
//
//   - Within a view, a member's timestamps rise, and each is above all that the member has seen.
//     Equal timestamps are ordered by their senders' places in the view.
//   - The order of stable batches depends only on the casts, and so is the same on all members.
//   - At the end of a view every batch is stable, since all members have received the same casts.
//   - A snapshot for a joiner is taken only in the stable state.
package timestamp
