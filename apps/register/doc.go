// Package register is a replicated array of 64-bit integers, as the top layer of a stack.
// Registers are indexed from 0 and start at 0.
//
// It needs [layers.Replication]. The layers that provide that guarantee decide who may write, and
// what a read may return.
//
// While the process is joining its group, calls wait. Once it has joined, a process that cannot
// serve refuses them at once. Every error says whether the operation has had an effect: only one
// that wraps [ErrUnknown] may have.
//
// # The client
//
// A program that is no member of the group uses [Dial] to reach the registers of regservers. The
// [Client] has the operations and the errors of an [Array], and moves to another server when one fails.
//
// # The path of a call
//
// A [Call] first waits, on the caller's goroutine, for room among the calls in flight. The stack's
// goroutine then checks its operations, and hands all the calls of one turn to a route. The layers
// below decide which route the array has.
//
//   - Over [layers.Propagation], the writes become a [layers.Update] that every replica applies.
//     Reads are answered from the local contents, once the layer below allows it.
//   - Over [layers.Cells], each operation becomes a step on the cell of its register, and the layer
//     below holds the values.
package register
