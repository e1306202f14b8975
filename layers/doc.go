// Package layers is the vocabulary that Pilha's layers share: the guarantees
// that they need and provide, and the events that go with each. A layer knows
// its neighbours through these alone, so any of them can be replaced by another
// that keeps the same contract.
//
// Several layers of one stack may use the same events for messages of their
// own. Each such layer pushes a number on every message that goes down through
// it: [Passing] on those of the layers above, and a kind of its choice on its
// own. On the way up it pops that number and passes on what is not for it.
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
