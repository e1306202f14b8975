// Package sim runs whole groups of stacks on one goroutine, over a simulated network and clock,
// with faults at the caller's command.
//
// It stands in for the transport, gossip and disk layers; every other layer runs unchanged. All
// chance comes from one seed, so a run repeats exactly, provided that the layers take time and
// randomness only from their ports and do not depend on the order of a map.
//
// # Where to start
//
//   - A [Sim] is the world: the clock, the network and the disks. Its methods let time pass, and
//     cut, delay or reset links. A [Node] is one process in it, which can be crashed or paused.
//   - A [Group] is a Sim whose processes all run one kind of stack. Most tests use one. Each of its
//     processes is a [Member].
//   - A tap is a layer that watches events pass, such as [Member.CastTap]. The taps check every
//     view and delivery against each [Property], and [Group.Check] returns the first violation.
//   - A [Storm] is a random schedule of faults. [Group.Calm] ends the faults, and requires the
//     group to recover.
//   - A [History] records the calls of clients, for a check of linearizability.
//
// A step is a record that a layer logs, named "layer: message". A test can wait for one with
// [Group.When], and a storm aims some of its faults at them.
package sim
