// Package raft orders messages in a log that survives any crash, using go.etcd.io/raft. It stands in
// for vsync and the sequencer together.
//
// It needs [layers.Reliable], [layers.Discovery] and [layers.Storage], and provides [layers.Views] and
// [totalorder.Order]. A message is delivered only once a majority of the voters have synced it.
//
// The rest of this comment is for those who change the layer.
//
// # Servers and incarnations
//
// A server is its storage, known by an ID that is drawn once and stored. Raft runs among servers,
// whatever their applications are doing. A server is a learner until it has caught up, and then a voter
// until an operator forgets it or a new server takes its name.
//
//	unknown --Join--> learner --CaughtUp--> voter --Forget--> removed
//
// The layers above see incarnations, as they do on vsync. Each start of the process, and each exclusion
// from the view, makes a new one. It enters the view as a joiner, restores the server's snapshot,
// delivers the log from there, and becomes a member.
//
//	outside --Enter--> joiner --CaughtUp--> member
//	   ^                  |                    |
//	   +--- suspected, stuck or leaving -------+
//
// So a server that is down, slow or cut off leaves the view, and keeps its vote. The words on the
// arrows are requests in the server's reports to the leader.
//
// # The log
//
// An entry is either a batch of one sender's broadcasts, or a configuration: the list of servers, which
// of them vote, and the view. The log is read twice. A configuration takes effect for Raft as soon as it
// is committed. Deliveries and views follow at the application's pace.
//
// A write at follower b, with a leading, goes like this:
//
//	b                      a                      c
//	|------- submit ------>|                      |
//	|<------ append -------|------- append ------>|   all three sync the entry
//	|----- acknowledge --->|                      |   a majority has it, so it is committed
//	|<--- commit index ----|---- commit index --->|   each delivers it
//
// # Messages
//
//	hello           to anyone: who the sender is, its group and its configuration
//	Raft            appends, heartbeats, votes, and their answers
//	submit          to the leader: a batch of broadcasts
//	resubmit        from the leader: there is room again for batches that it had to drop
//	report          to the leader: the sender's requests, its suspicions, and how far it has delivered
//	offer           from the leader: a snapshot that the receiver should copy
//	chunk request   asks for a piece of that snapshot, or only says that the copy goes on
//	chunk           is that piece
//	store level     from the leader: the first step in raising the feature level
//	lags            from the leader: who is behind, for the metrics
//	force           to the server with the most complete log: found a new group on it
//
// All are datagrams, which may be lost and are then sent again.
//
// # Replacing a server
//
// Suppose that c has lost its disk, and is started again under its name with an empty directory.
//
//  1. The leader suspects c's old incarnation, and proposes a configuration without it in the view. The
//     old server is still a voter.
//  2. The new process draws a server ID, and learns of the group from a hello. It joins provisionally:
//     in memory only, with no vote. Its reports ask to Join.
//  3. The leader finds an absent server of that name. In one configuration it removes that voter, and adds
//     the new server as a learner.
//  4. The learner lacks the start of the log, so the leader offers its snapshot. The learner copies that
//     to its disk, which from then on belongs to the group, and takes the entries after it.
//  5. Once it reaches all in the view, the learner asks to Enter, and becomes a joiner. Its application
//     restores the snapshot and is given the log.
//  6. It reports that it has CaughtUp, and the leader makes it a member and a voter.
//
// # Snapshots
//
// Each server stores the application's snapshot from time to time, and drops the log before it. A server
// that needs entries which the leader has dropped copies the leader's snapshot, from disk to disk. That
// cannot go through the state transfer layer, which works within a view: the group may need this very
// server's vote to decide one.
//
// So that a change of leader does not force a member to copy, every server keeps in memory the entries that
// some member has yet to sync. The leader's heartbeats say which those are.
//
// # Invariants
//
//   - A server sends a vote, a request for votes, an acknowledgement or a bootstrap promise only after
//     its disk has synced what the message stands for. Raft hears of a copied snapshot only once its
//     file is synced.
//   - Only the leader proposes configurations, one at a time, and each adds or removes one voter at most.
//   - A sender submits a batch again whenever it may have been lost, so the log can hold it twice. A batch
//     is delivered only if it is the next from an incarnation in the view.
//   - An incarnation that has left the view never enters it again.
//   - A process writes nothing to a storage that it may yet have to refuse.
//   - The log runs at most a window ahead of each member's deliveries, unless that member is stuck. Its
//     size is bounded.
//   - Only the leader is ticked, because Raft's own election timer draws on global randomness. Elections
//     are started from the port's timers, so that a simulated run repeats.
//
// # The parts
//
// Each part is a type with its own state, and assemble.go puts them together. A part
// uses only parts that are listed before it, except that the node calls the replica as its observer.
//
//	disk, store, loans          the log, the hard state and the snapshot, and who is copying that
//	peerTable, cluster, network the other servers, which are in reach, and sending to them
//	node, election              etcd's Raft, and when to stand for election
//	reportTable, lagTable       what the leader has been told, and who is behind
//	bootstrap, greeter          founding a group, and sending hellos
//	compactor                   trimming the log in memory
//	snapshotSender, -Receiver   copying a snapshot between servers
//	submitter, session          the application's broadcasts, its view and its direct messages
//	deliverer, loader, saver    giving it the log and a snapshot, and taking its snapshots
//	admission, status           whether to enter the view, and what to tell the operator
//	forgetter, reporter         FORGET, and the reports to the leader
//	leader                      one term in office, with a proposalQueue for the batches, a planner for
//	                            the next configuration, an upgrader for the feature level, and a
//	                            succession for giving up the lead
//	replica                     life in one group: it connects all of the above
//	forcer, discovery           FORCE, and the choice of a group
//	layer                       the stack's events, start and shutdown
package raft
