// Package optimistic lets every replica take writes, also when it is cut off, and resolves the
// conflicts afterwards.
//
// It needs [layers.Mesh] and [layers.HybridTime], and provides [layers.Cells] and
// [layers.LocalCells]. An access is answered at once, from this replica alone, so a write is lost
// if the replica crashes before it has passed it on. One that shuts down first passes all on
// to those in reach.
//
// # Conflicts
//
// A cell is a version vector that also keeps each site's last write, and whether a later write
// has seen it. Writes that none has seen are concurrent. If there are several, the cell's value
// is what the [Resolver] makes of them, until the next write supersedes them all.
//
// Merging two cells keeps the later state of each site, so it does not depend on order or
// repetition, and the value is a function of the cell. Any number of replicas therefore
// converge, in any order of healing and under any resolver.
//
// # Sites
//
// A site is a server's name. A process that starts while others are absent cannot know all that
// its predecessor wrote, and is a new site. A cell takes writes from [MaxSites] of them. Forget
// only a server that has stopped, or a change that it alone holds may be dropped from a sum.
package optimistic
