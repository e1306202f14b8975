// Package partition decides which servers hold each partition of a store, and moves
// partitions as servers come and go.
//
// It needs [layers.Mesh] and repair below it, and serves package kv.
//
// # Targets, holders and masters
//
// The servers in reach are ranked for each partition by rendezvous hashing. The first
// [Config].Redundancy of them are the partition's targets: the servers that should hold it. Its
// holders are the servers that do. Its master, to which requests go, is the first holder that has
// caught up, or else the first that takes writes.
//
// Nothing is agreed. Each server acts on its own ranking, and tells the others its state for each
// partition. If a partition has had no master for about a second, a server that is no target steps
// in, so that each side of a network partition takes writes for every key.
//
// # States
//
// A server has one of these states for each partition:
//
//	none      It has no records.
//	copying   It takes writes, and is getting the older records.
//	ready     It has had a copy from every holder that it needs one from.
//	behind    It had caught up, and is getting what another holder took in its absence.
//	draining  It takes no writes, and is handing its records over.
//
//	none --> copying --> ready --> draining --> none
//	                      ^  |        |
//	                      |  v        | it is needed again
//	                     behind <-----+
//
// A server that is copying or behind may also go straight to draining. A server that starts with
// stored records of a partition begins at copying.
//
// # Messages
//
//	states        the sender's states, and whether it is leaving: all at first, and then the changes
//	copy request  asks a holder for a copy of a partition
//	copy result   says whether that copy has succeeded
//
// The repair layer carries the copies themselves. A partition moves like this:
//
//	old holder                          new holder
//	    |<---- states: copying --------------|   it takes writes from here on
//	    |<---- copy request -----------------|
//	    |===== copy ========================>|
//	    |----- copy result ----------------->|
//	    |<---- states: ready ----------------|
//	    |----- states: draining ------------>|   the old holder takes no more writes
//	    |===== copy ========================>|   of whatever the new holder still lacks
//	    |----- states: none ---------------->|
//
// # Invariants
//
// These keep the data safe while the servers' rankings differ.
//
//   - A new holder announces itself, and from then on takes writes. Only then does it ask every
//     other holder for a copy, and it is ready when all have given one.
//   - A holder that is no target goes on taking writes until all targets are ready. It then stops,
//     gives each of them a copy, and drops its records when all have stored it.
//   - A server changes its states only while every peer in reach has said what it holds.
//
// # Starting and stopping
//
// A server is serving once it is ready for the partitions of which it is a target, and has seen every
// partition with as many ready holders as targets, or with all that it is going to get.
//
// A server without storage hands everything over before it shuts down. If nobody in reach can take
// its keys, it waits five seconds at most for an absent server to return.
//
// # Where to read
//
// part.go has the state machine of one partition, and table.go runs it for all of them. server.go
// ranks the servers. review.go acts on the changes that the handlers in partition.go record.
package partition
