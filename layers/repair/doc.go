// Package repair keeps the holders of each partition of a store alike. It replicates writes,
// repairs what a read finds to differ, compares checksums in the background, copies partitions,
// and purges tombstones, the records that deletes leave behind.
//
// It needs memtable or disktable, [layers.Mesh] and [layers.HybridTime] below it. It needs partition
// above it, which decides who the holders are.
//
// # Guarantees
//
//   - A write is answered once every holder in reach that takes writes has it.
//   - A read returns the newest record that any holder in reach has, and leaves it with all of those
//     that take writes.
//   - Holders that stay in each other's reach come to have the same live records.
//   - Purging a tombstone never lets the deleted value come back.
//
// # Messages
//
//	heartbeat   the sender's watermarks and, once a second, its checksums
//	probe       the versions of the keys that are about to be read
//	records     records that have been written or repaired
//	answer      acknowledges records, or tells which of a probe's keys differ
//	copy step   begin, compare, records or end
//	copy reply  accepts or refuses a step, and answers it
//
// # Reads and writes
//
// The store sends down an access: a function that reads and writes some keys. The keys that it
// reads are first compared with the other holders, and repaired in both directions. An access that
// only writes begins at "run".
//
//	this server                        each other holder
//	     |---- probe: keys, versions ------->|
//	     |<--- answer: what differs ---------|
//	     |---- records: the newest --------->|   only if a key differs
//	     |<--- answer -----------------------|
//	 run the access
//	     |---- records: what it has put ---->|
//	     |<--- answer -----------------------|
//	 answer the store
//
// For a compare-and-swap, the probe also asks the holders to confirm that this server is the master.
// The access is refused if one of them sees another master, or other holders.
//
// # Checksums
//
// A partition's checksum is a sum over its live records. Each change to the sum is also filed under
// the stamp of the record that made it, so the checksum of two seconds ago can be reconstructed.
// Holders send each other that older checksum once a second. It is equal however much is being
// written, unless a write has gone missing.
//
// # Copies
//
// Where checksums differ, or a partition moves, a donor sends a receiver what the receiver lacks.
// Both sort the partition's records by stamp. The donor sends the checksums of a few ranges of
// stamps, splits the ranges that differ, and sends the records of those that are missing, newest
// first. That costs about a kilobyte for each difference, whatever else the partition holds. A
// large partition is copied in slices of its range of hashes.
//
//	donor                                 receiver
//	  |---- begin ----------------------------->|   replies with its number of records
//	  |---- compare: ranges, checksums -------->|   replies same, different or missing, for each
//	  |---- records --------------------------->|   these two repeat until no range is left
//	  |---- end ------------------------------->|   replies once all is stored durably
//
// # Tombstones
//
// A tombstone is purged only while every server of the group is in reach, and all holders have
// reported the same checksum. No holder then has an older record that could come back.
//
// A server that the group has forgotten takes no part in that, and may return with old records. So
// each server stores two watermarks, and sends them in its heartbeats:
//
//   - Synced is the stamp up to which its checksums have matched the other holders'. No later
//     tombstone is purged until the server has been forgotten.
//   - Purged is the stamp up to which tombstones may have been purged. A purge is first announced by
//     raising it, and begins once all servers have stored the news.
//
// A server has missed a purge if the purge goes beyond its synced watermark, and it has had a live
// record that is old enough to be affected. When it hears of that purge, it stops, with its records
// untouched.
//
// # States of a peer
//
// A peer is unheard until the first heartbeat of its session. It is then trusted, or refused if
// either end has missed a purge. A trusted peer becomes refused, and its session is broken, if news
// of a later purge shows that it may have missed that one. Only heartbeats are accepted from a peer
// that is not trusted.
//
// # Invariants
//
//   - A record from another server replaces only an older version.
//   - The stored watermarks never fall.
//   - A tombstone is purged only at or below the purged watermark of every server of the group.
//   - A copy that has sent anything succeeds only if its receiver has taken writes throughout.
//   - Only jobs touch the table and its statistics, since they may run on another goroutine.
//
// # Where to read
//
// repair.go connects the parts. Reads and writes are in access.go, probe.go, round.go and
// replica.go; copies in send.go, receive.go and diff.go; checksums in table.go, audit.go and
// agreement.go; and tombstones in watermarks.go, purge.go and validate.go.
package repair
