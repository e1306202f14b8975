package shard

import (
	"time"

	"github.com/pilha-go/pilha/view"
)

// Stored travels up once, before the first [layers.Reach], with whether the table has
// records of each partition. A partition that a [Placement] later takes from this server
// is cleared.
type Stored struct{ Partitions []bool }

// Copy travels down to give a peer all that this server has of a partition and the peer
// lacks. It is answered by one [Copied].
type Copy struct {
	Partition int
	To        view.ID
	Ticket    uint64
}

// Copied travels up when a [Copy] has ended. If it is OK, the peer has stored each record
// that this server had when the Copy came, or a newer one, and has taken writes throughout.
type Copied struct {
	Copy
	OK bool
}

// Access travels down to read and change records on all their holders in reach. It is
// answered by one [Accessed], and accesses may overtake each other.
type Access struct {
	Ticket uint64
	// Partitions are all that Run touches. This server must take writes for them.
	Partitions []int
	// Exclusive are the partitions of which this server must also be the master, with the
	// agreement of their other holders. No other master's access then comes between Reads and Run.
	Exclusive []int
	// Reads are the keys that Run reads. They are first repaired:
	// every holder gets the newest record that any has.
	Reads []Key
	// Run is run as a [Job]. What it puts is sent to the other holders, so it must not change
	// those bytes afterwards. For a key without a record, its table shows a tombstone as new as
	// any that has been purged.
	Run func(Table)
}

// Accessed travels up when every holder in reach has what an [Access] has put.
type Accessed struct {
	Ticket uint64
	// Refused says that Run was not called, as a condition did not hold.
	Refused bool
}

// Census counts the table's records. It travels up when the table has changed.
type Census struct {
	Keys, Tombstones int
	Changes          uint64 // since the start
	Digest           uint64 // equal where the same live records are held
}

// Audit travels up about once a second, for an operator.
type Audit struct {
	Partitions []PartitionAudit          // those that this server holds
	Silent     map[view.ID]time.Duration // since each peer's last heartbeat
}

// A PartitionAudit is what this server has of one partition.
type PartitionAudit struct {
	Number, Keys int
	// Checksum leaves out the last two seconds, which may not have reached all holders.
	Checksum uint64
	// Differs is set if another holder's latest checksum was not the same.
	Differs bool
}
