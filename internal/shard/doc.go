// Package shard is the contract among the layers of a partitioned store. Such a store has no
// views and no total order, and takes writes on every side of a network partition.
//
// Keys are hashed, and the range of hashes is cut into equal partitions. Each is held by a
// few servers, its holders. Of two records for one key, the one with the higher [Version] wins
// wherever they meet, so holders that have seen the same records are equal.
//
// The layers are, from the bottom:
//
//   - a table, which keeps this server's records;
//   - repair, which keeps the holders of a partition alike;
//   - partition, which decides who the holders are, and which of them is the master;
//   - an application, which routes each request to the master, and there sends an [Access].
package shard

import "github.com/pilha-go/pilha/stack"

// The guarantees of this contract.
var (
	// Tables: [Job], [Done].
	Tables = stack.Guarantee{Name: "a table of records", Provider: "memtable or disktable"}
	// Repair: [Stored], [Copy], [Copied], [Access], [Accessed], [Census], [Audit].
	Repair = stack.Guarantee{Name: "replica repair", Provider: "repair"}
	// Partitioning: [Placement].
	Partitioning = stack.Guarantee{Name: "partitioning", Provider: "partition"}
)

// Limits on a record.
const (
	MaxKey   = 64 << 10
	MaxValue = 64 << 20
)
