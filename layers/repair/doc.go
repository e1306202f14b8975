// Package repair keeps the holders of each partition alike.
//
// It needs memtable or disktable, [layers.Mesh] and [layers.HybridTime] below it, and partition
// above.
//
// # Writes and reads
//
// What the store puts goes to every holder in reach before it is answered. The keys
// that it reads are first compared with all holders, and repaired in both directions.
//
// # Checksums
//
// A partition's checksum is a sum over its live records. Its changes are also summed by the
// stamp of the record that made them, so it can be told as it was two seconds ago. Holders
// send each other that once a second: it is equal however much is being written, unless a
// write has gone missing.
//
// # Copies
//
// Where checksums differ, or a partition moves, both ends sort the partition's
// records by stamp. The donor sends the sums of a few ranges of time, splits those that
// differ, and sends their records, newest first. That costs about a kilobyte for each
// difference, whatever else the partition holds. A large partition goes in slices.
//
// # Tombstones
//
// A tombstone is purged only while every server of the group is in reach and all holders
// have reported the same checksum, so none has an older record that could come back. A
// server that has been forgotten takes no part in that. For it, each server stores up to when
// its checksums have matched, and no tombstone newer than that is purged until it is forgotten.
// Every purge is announced, and begins once all servers have stored the news. A forgotten
// server that returns and hears of one stops, with its records untouched.
package repair
