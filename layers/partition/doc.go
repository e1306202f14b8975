// Package partition decides which servers hold each partition of a store, and moves
// partitions as servers come and go.
//
// It needs [layers.Mesh] and repair below it, and serves package kv.
//
// The servers in reach are ranked for each partition by rendezvous hashing, and the first
// [Config].Redundancy are its targets. Nothing is agreed: each server acts on its own
// ranking, and tells the others how it stands to each partition. Two rules keep the data
// safe while their rankings differ.
//
//   - A new holder announces itself, and from then on takes writes. Only then does it ask
//     every other holder for a copy, and it is ready when all have given one.
//   - A holder that is no target goes on taking writes until all targets are ready. It then
//     stops, gives each of them a copy, and lets go when all have stored it.
//
// The master is the first holder that has caught up, or else the first that takes writes.
// A server is serving once it has seen the targets of all partitions ready, itself among them.
// One without storage hands all over before it shuts down.
package partition
