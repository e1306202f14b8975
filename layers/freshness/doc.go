// Package freshness lets the replicas of a single master hold updates back. A replica applies them
// when its strategy or a reader calls for them. This is lazy replication, and follows Refresco.
//
// It needs [layers.OneMaster], [layers.FreshReads] and [layers.ViewSynchrony], and provides
// [layers.Freshness].
//
// # The normal run
//
//	master                      replica
//	Update
//	  |--- update, in total order -->|  held back
//	Apply                            |
//	                               Demand
//	                                 |  a barrier goes through the order
//	                               Apply, for as few updates as will do
//	                               Met
//
// # Reads
//
// A [layers.Query] is answered at once, from whatever has been applied.
//
// A [layers.Demand] bounds how stale its keys may be. The replica first sends a barrier through the
// order, after which it holds every update that was confirmed before the read began. It then
// applies the least set of updates that meets the bound. That set has the oldest updates of each
// key, and every update that precedes one of those on another key. For a bound on Elements, the
// replica refreshes the keys with the fewest updates. That is the least set if each part of an
// update touches one key.
//
// A replica that is cut off cannot know what it has missed, and refuses a demand. A bound on age
// alone needs no new barrier while the last barrier is younger than that age.
//
// Ages are measured from the master's timestamps. A replica reads the master's clock once a second,
// so the clocks need only run at the same rate. An age is overestimated by up to a round trip.
//
// # Messages
//
//	update  an Update          the master's id and time, what each part touches, and the parts
//	ping    replica to master  the replica's time
//	pong    master to replica  that time, and the master's
//
// # State
//
// The pending updates form a precedence graph, in which an update follows the earlier ones that
// touch any of its keys. A reader first waits for its barrier. With [Config].Wait, it then waits for
// the strategy.
//
// # Invariants
//
//   - An update is applied only after its predecessors in the graph.
//   - The master holds nothing back. A replica applies all that it holds when it becomes the master.
//   - Nothing is held back while the view has a joiner, since that needs a whole snapshot.
//   - A replica holds at most [MaxPending] parts and 32 MiB. Beyond that it applies the oldest.
package freshness
