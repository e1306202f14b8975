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
//
// # How a call travels
//
// The server that takes a call is its coordinator. The coordinator stamps the operations with its
// clock, and sends one request to each master concerned. A master applies its request through the
// repair layer, which compares the keys that are read, and replicates what is written.
//
//	caller        coordinator            master          other holders
//	  |-- Submit ---->|                    |                  |
//	  |               |---- request ------>|                  |
//	  |               |                    |<- repair layer ->|
//	  |               |<--- reply ---------|                  |
//	  |<-- results ---|                    |                  |
//
// Request and reply are the only messages, and a coordinator that is itself the master needs neither.
// A reply either refuses the whole request, because the placement is changing, or gives each
// operation one of these states:
//
//	ended      Its result is final.
//	pending    It must be sent again: it has met a newer record, must wait for an earlier operation
//	           on its key, or would put too many bytes on their way.
//	deferred   The call has read enough. The caller gets ErrDeferred.
//	uncertain  It was resent after its master was lost, and may have been done before. A write ends
//	           with ErrUnknown, and a read with ErrUnavailable.
//
// The coordinator sends what was refused or is pending in further rounds. These invariants hold:
//
//   - A round begins only when the one before has ended, so operations on one key keep their order.
//   - A write that is resent after a master was lost keeps its version, so it takes effect once.
//   - A write that a master may put above a newer record is never resent.
//
// # Where to read
//
// The server is in store.go, coordinator.go, master.go and execution.go, in the order of a call. The
// client is in client.go, routes.go, link.go and conn.go, likewise.
package kv
