// Package layers is the vocabulary that Pilha's layers share: the guarantees that they need and
// provide, and the events that go with each. The layers themselves are in the packages below
// layers/ and totalorder/.
//
// # The layers, by purpose
//
// Reaching other processes. Every networked stack has a transport, then gossip or peers, then reliable:
//
//	transport      TCP links to peers on one port, with TLS if there is a key
//	gossip         finds other processes, and probes those that fall silent
//	peers          a fixed list of addresses in place of gossip; it needs no real port
//	reliable       exactly once and in order between two processes; suspects the dead
//
// Storage:
//
//	disk           stable storage in a directory, for raft and for the layers over mesh
//
// Membership. A stack has one of these:
//
//	vsync          agreed views, and multicast within a view; in memory
//	raft           agreed views and total order together, in a log on disk (in totalorder/)
//	mesh           a session with each server in reach, with no agreement
//
// Ordering the multicasts of vsync:
//
//	causal         a message comes after all that its sender had delivered
//	sequencer      total order, through the view's leader (in totalorder/)
//	timestamp      total order by the senders' clocks, if delays are bounded (in totalorder/)
//
// Large messages:
//
//	fragment       carries messages of up to 64 MiB, in pieces
//
// Replicating state over a total order:
//
//	statetransfer  copies the group's state to a joiner
//	propagation    spreads updates, and says when writers and readers may be answered
//	primary        has one master take all writes
//	freshness      lets a master's replicas lag, within a bound that each read states
//	certify        decides which transactions commit
//
// Replicating state over mesh, with no total order:
//
//	quorum         linearizable cells, by weighted voting
//	hlc            a hybrid logical clock, for optimistic and repair
//	optimistic     cells that any replica may write; resolves conflicts afterwards
//
// The partitioned store. These serve only kvserver, through its application, apps/kv:
//
//	memtable       a server's records, in memory
//	disktable      a server's records, on disk
//	repair         keeps the servers that hold a partition alike
//	partition      decides which servers hold each partition
//
// Testing:
//
//	sim            a seeded network, clock and disk in place of transport, gossip and disk
//	ordertest      the conformance suite for total order; not a layer (in totalorder/)
//
// # Which layers can be replaced
//
// A layer knows its neighbours only through events. A layer from another module can take the place
// of a stock one if the events between them are public: those of this package, and of packages
// view, totalorder and transaction. Every member of a group must then make the same replacement,
// unless the layer is local, as disk is (see [stack.Spec]).
//
// Four layers cannot be replaced: memtable, disktable, repair and partition. Their guarantees and
// events, which apps/kv uses too, are in the package internal/shard.
//
// All the others can. Four features, however, use events of internal packages, and a replacement
// goes without them:
//
//   - Changing keys. The transport tells gossip when its keyring changes. If either is replaced,
//     discovery has only the one key in [Bound].
//   - Naming a layer that rewrites datagrams. Processes that differ in one cannot read each other's
//     hellos, and only gossip tells them why. Without it a joiner waits, and names that possibility.
//   - Smooth flow control. While sequencer or timestamp has a [Hold] on, it grants vsync credit as
//     its state transfer advances. If either side is replaced, senders wait until the Hold is lifted.
//   - Some of the simulator's abilities. It tells vsync, raft and mesh which release to behave as,
//     and vsync and raft tell it who has a vote. With another membership layer, Sim.MaxLevel has
//     no effect, and the simulator knows of no voters beyond the members of a view.
//
// # Writing a transport
//
// A transport is the bottom layer, and provides [Links]. Put package peers above it, since gossip
// needs the stock transport's sockets. The layers above rely on the following.
//
//   - In OnStart, it sends one [Bound] up, before any other event. Addr is required. It need not be a
//     real address: it is the process's name on the transport, and no two running processes share it.
//     SuspectAfter is zero, or from 250 ms to a minute. Only gossip uses the other fields.
//   - It takes each [Datagram] that comes down, of up to [MaxMessage] bytes, to the process whose
//     Addr is Peer. That may be any process of the group, listed as a peer or not, or this one.
//   - There it sends the datagram up through [stack.Port.Post], with Peer set to the sender's Addr.
//     The layers keep the message's bytes, so the transport must not use that memory again.
//   - A datagram arrives whole, at most once, and in the order sent to that address.
//   - If a datagram may have been lost, a [LinkDown] for its address follows at the sender, within a
//     few seconds. Nothing else makes reliable send it again, so a silent loss stalls the link until
//     a member is excluded. One LinkDown covers all that was sent before it, and one for each lost
//     datagram is fine too.
//   - The Cause is [Vacant] only if no process is at the address, which is then suspected at once. It
//     is [Foreign] only if the process there will never accept this one, and a joiner whose seeds are
//     all Foreign is refused. In any other case it is [Broken].
//   - Its handlers never block. It bounds what waits for each address, and drops the rest with a
//     LinkDown. The stock transport's bound is 16 MiB, which a working link stays below.
//   - If one datagram can take longer than a fifth of SuspectAfter to come in, it sends [Arriving]
//     meanwhile. Otherwise a slow link looks like a silent peer.
//   - In OnStop, it ends its goroutines and gives up its address.
//
// Keeping other groups and intruders out is the transport's job too: the layers above trust Peer.
// A transport should call [stack.NoneBelow] for Datagram, so that a layer put below it is refused.
//
// A process that has no seeds listens for an existing group before it founds one. That takes 1 s if
// its Addr is a loopback address, and 3 s otherwise.
//
// # Sharing an event
//
// Several layers of one stack may use the same event, such as [Send], for messages of their own.
// Each such layer pushes a number on every message that goes down through it: [Passing] on the
// messages of the layers above, and a kind of its choice on its own. On the way up it pops that
// number, and passes on the messages that are not its own. [PrivateSends] does all of that for Send.
package layers

import "github.com/pilha-go/pilha/stack"

// The guarantees of the stock layers.
var (
	// Links: [Bound], [Datagram], [Arriving], [LinkDown].
	Links = stack.Guarantee{Name: "network links", Provider: "transport"}
	// Discovery: [Contacts], [Doubt], [Rumour].
	Discovery = stack.Guarantee{Name: "discovery", Provider: "gossip"}
	// Reliable: [Peers], [Send], [Receive], [Suspicion], [Severed].
	Reliable = stack.Guarantee{Name: "reliable FIFO links", Provider: "reliable"}
	// Storage: [Mounted], [Commit], [Committed], [WriteChunk], [ChunkWritten],
	// [ReadChunk], [ChunkRead], [RemoveFile].
	Storage = stack.Guarantee{Name: "stable storage", Provider: "disk"}
	// Membership: [view.Status], and either Views or Mesh.
	Membership = stack.Guarantee{Name: "membership", Provider: "vsync or mesh"}
	// Mesh: [Reach], [Open], [Break], and [Send] and [Receive] among those in reach. A process is
	// serving from when [view.CaughtUp] has come down.
	Mesh = stack.Guarantee{Name: "sessions with the servers in reach", Provider: "mesh"}
	// HybridTime: [Clocked].
	HybridTime = stack.Guarantee{Name: "a hybrid logical clock", Provider: "hlc"}
	// Views: the events of package view, and [Send] and [Receive] among
	// those in the view.
	Views = stack.Guarantee{Name: "agreed views", Provider: "vsync"}
	// ViewSynchrony: [Cast], [Deliver], [Congestion], [Hold].
	ViewSynchrony = stack.Guarantee{Name: "view synchrony", Provider: "vsync"}
	// CausalOrder: a [Cast] is delivered after all that its sender had delivered.
	CausalOrder = stack.Guarantee{Name: "causal order", Provider: "causal"}
	// Replication: either Propagation or Cells.
	Replication = stack.Guarantee{Name: "replication", Provider: "propagation, quorum or optimistic"}
	// Propagation: [Update], [Apply], [Confirm], [Query], [Readable].
	Propagation = stack.Guarantee{Name: "update propagation", Provider: "propagation.Atomic or propagation.BestEffort"}
	// FreshReads: a [Readable] comes only once all that was confirmed before its Query is applied.
	FreshReads = stack.Guarantee{Name: "read barriers", Provider: "propagation with Barrier"}
	// OneMaster: [Mastery].
	OneMaster = stack.Guarantee{Name: "a single master", Provider: "primary"}
	// Freshness: [Demand], [Met], and the Parts of an [Update].
	Freshness = stack.Guarantee{Name: "bounded staleness", Provider: "freshness"}
	// Cells: [Access], [Accessed], [Changed].
	Cells = stack.Guarantee{Name: "replicated cells", Provider: "quorum or optimistic"}
	// LocalCells: a [Step] may have a Change.
	LocalCells = stack.Guarantee{Name: "cells that are changed in place", Provider: "optimistic"}
)

const (
	// Passing is the header of a message that belongs to a layer above.
	Passing = 0

	// MaxPayload bounds what an application puts in one message, so that no
	// message holds up a link long enough to look like a failure.
	MaxPayload = 1 << 20
	// MaxHeaders bounds what the layers between an application and the order
	// layer add to a payload.
	MaxHeaders = 32 << 10
	// MaxMessage bounds a message with the headers of all layers.
	MaxMessage = MaxPayload + 2*MaxHeaders
)
