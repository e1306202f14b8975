// Package sequencer orders messages in memory, through the view's leader.
//
// It needs [layers.ViewSynchrony] below and [totalorder.StateTransfer] above,
// and provides [totalorder.Order].
//
// A sender gathers the broadcasts of one turn into a batch and sends it to the
// leader, which gives it a position and casts it. The order is uniform because
// the cast is: nobody, the leader included, delivers a batch before a majority
// holds it.
//
// A sender keeps each batch until it has delivered it, and submits it again
// after a view change. It numbers its messages, and the leader takes only the
// batch that comes next from each incarnation. That drops duplicates and keeps
// each sender's order. Every member tracks those numbers as it delivers, and
// snapshots carry them, so that any member can lead.
//
// Every member keeps a bounded tail of the sequence. One that was excluded fetches
// what it has missed from there, if that suffices, in place of the whole state.
package sequencer
