// Package raft orders messages in a log that survives any crash, using
// go.etcd.io/raft. It stands in for vsync and the sequencer together.
//
// It needs [layers.Reliable], [layers.Discovery] and [layers.Storage], and
// provides [layers.Views] and [totalorder.Order]. A message is delivered only
// once a majority of the voters have synced it.
//
// # Servers and incarnations
//
// A server is its storage, known by an identity that is drawn once and stored. It
// is a learner until it has caught up, and then a voter until it is forgotten.
// Raft runs among servers, whatever their applications are doing.
//
// The layers above see incarnations, as they do on vsync. Each start, and each
// exclusion, makes a new one. It enters the view as a joiner, restores the
// server's snapshot, delivers the log from there, and becomes a member. So a
// server that is down, slow or cut off leaves the view, and keeps its vote.
//
// # The log
//
// An entry is a batch of one sender's broadcasts, or a roster: the servers, which
// of them vote, and the view. Only the leader proposes rosters, one at a time,
// from what each process tells it in its standing. The log is read twice. Rosters
// take effect for Raft as soon as they are committed; deliveries and views follow
// at the application's pace.
//
// A sender submits a batch again whenever it may have been lost, so the log can
// hold it twice. A batch is delivered only if it is the next from an incarnation
// in the view, which drops duplicates and keeps each sender's order.
//
// # Snapshots
//
// Each server stores the application's snapshot from time to time, and drops the
// log before it. One that needs entries which the leader has dropped copies the
// leader's stored snapshot, disk to disk, and Raft hears of it only once it is
// synced. That cannot go through the state transfer layer, which works within a
// view: the group may need this very server's vote to decide one.
//
// # Determinism
//
// Raft's own election timer draws on a global source of randomness, so only the
// leader is ticked, and elections are started from the port's timers.
package raft
