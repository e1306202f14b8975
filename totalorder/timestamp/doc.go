// Package timestamp orders messages by their senders' clocks, with no leader. It is the
// preventive replication of Pacitti, Minet and Simon.
//
// It needs [layers.ViewSynchrony] below and [totalorder.StateTransfer] above, and provides
// [totalorder.Order] for as long as no message takes longer than [Config].MaxDelay.
//
// A sender casts each batch with a timestamp, and a member keeps a queue for each sender. The
// earliest of their heads is delivered at its timestamp + MaxDelay + Epsilon, or sooner once it
// is stable: every member has been heard from with that timestamp or a later one. A member that
// has nothing to send says so, so only a silent one makes the others wait.
//
// # Late messages
//
// Before it delivers what is not stable, a member takes a snapshot of its application. A message
// that comes after MaxDelay is logged and counted. If it belongs before one that has been
// delivered, the member waits until all of those are stable, restores the snapshot, and delivers
// them again in the right order, with [totalorder.Deliver].Again set. So replicas never stay
// apart and nothing is lost, but an answer that was given meanwhile may have been wrong. The member
// then delivers only what is stable for ten seconds.
package timestamp
