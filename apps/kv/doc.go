// Package kv is a partitioned key-value store that always takes writes, after Treeless.
//
// A [Store] is one server, as the top layer of a stack; it needs partition and
// [layers.HybridTime]. A [Client] talks to kvserver. Any server answers for any key, by
// passing the request to the master of the key's partition.
//
// # What it promises
//
//   - The last writer wins, by a hybrid logical clock. Among servers that are in each other's
//     reach, a write that begins after a value was written or read supersedes that value,
//     whatever their own clocks say.
//   - A write is answered once every holder of its partition that is in reach has it.
//   - A read returns the newest record that any of those has, and leaves it with all.
//   - Across a network partition each side goes on with what it has, which for some keys is
//     nothing. Once it heals, all holders come to have the same records.
//
// # What it does not
//
// Nothing spans two keys. A CAS is atomic among the CASes of servers in each other's reach,
// and is refused while its key's master is changing. It is not safe across a network
// partition or a long pause, or mixed with Set and Del of the same key. Package register is
// for what needs that.
package kv
