// Package freshness has the replicas of a single master hold updates back, and apply them when
// a strategy or a reader calls for them. It follows Refresco.
//
// It needs [layers.OneMaster], [layers.FreshReads] and [layers.ViewSynchrony], and provides
// [layers.Freshness].
//
// # Reads
//
// A [layers.Query] is answered at once, from whatever has been applied. A [layers.Demand] first
// sends a barrier through the order, after which the replica holds every update that was
// confirmed before the read began. It then applies the least set that meets the bound: the
// oldest updates of each key, and those that precede them on any other. For Elements it takes
// the keys with the fewest, which is the least if each part touches one key.
//
// A replica that is cut off cannot know what it has missed, and refuses. A bound on age alone
// needs no new barrier while the last one is younger than that.
//
// Ages are by the master's clock, which a replica reads once a second, so the clocks need only
// run at the same rate. An age is overestimated by up to a round trip.
//
// # When all is applied
//
// A replica applies all that it holds when it becomes the master, and holds nothing back while
// the view has a joiner, which needs a whole snapshot. Beyond [MaxPending] or 32 MiB
// it applies the oldest.
package freshness
