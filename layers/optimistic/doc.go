// Package optimistic lets every replica take writes, even while it is cut off, and resolves the
// conflicts afterwards.
//
// It needs [layers.Mesh] and [layers.HybridTime], and provides [layers.Cells] and
// [layers.LocalCells]. It keeps the cells in memory only.
//
// An access is answered at once, from this replica alone. A write is therefore lost if the replica
// crashes before it has passed the write on. A replica that shuts down cleanly first passes all its
// writes on to the replicas in reach.
//
// # The normal run
//
//	a                                       b
//	| <-- request for a copy -------------> |   when a session opens, each end asks the other
//	| <-- all cells ----------------------> |
//	|                                       |
//	| a write, answered at once             |
//	| --- the changed cell ---------------> |   b merges it and, if it is news, passes it on
//
// The layer has no messages of its own: the package feed carries the requests and the cells.
//
// # States of a replica
//
//	catching up   It refuses accesses, until it has a copy from every peer in reach and the mesh
//	              expects no more sessions to open.
//	serving       It takes reads and writes, whoever is in reach.
//	leaving       It holds the shutdown back until every peer in reach has merged its cells.
//
// # Conflicts
//
// A cell is a version vector that also keeps each site's last write, and whether a later write has
// superseded it. The writes that nothing has superseded are concurrent. If there are several, the cell's
// value is what the [Resolver] makes of them, until the next write supersedes them all.
//
// For example, a writes 4 and b writes 6 while the two are apart. When they meet, both hold both
// writes, and both give them to the resolver. Under "max" the cell then reads 6 everywhere.
//
// # Invariants
//
//   - The stamps of one site's writes to a cell rise.
//   - Merging two cells keeps the later state of each site, so the result does not depend on order or
//     on repetition.
//   - The value is a function of the cell.
//
// Any number of replicas therefore converge, in any order of healing and under any resolver.
//
// # Sites
//
// A site is a writer, and is normally a server's name. A process that starts while other servers are
// absent cannot know all that its predecessor wrote, so it is a new site. A cell takes writes from at
// most [MaxSites] sites.
//
// Forget only a server that has stopped. Otherwise a change that it alone holds may be dropped from a sum.
package optimistic
