// Package stack is Pilha's kernel: it composes small protocol layers into a
// stack and carries typed events up and down through them.
//
// # Layers and events
//
// An event is a value of any Go type. In Attach, a layer subscribes to the
// types that it cares about with [OnUp] and [OnDown]; every other event skips
// it. A handler consumes its event: to pass it on, it calls [Up] or [Down].
// An event that no further layer wants is dropped.
//
// # Where a layer may stand
//
// [New] checks the guarantees that each layer's [Spec] needs. It also checks subscriptions against
// the ends that layers declare with [NoneBelow] and [NoneAbove]. A subscription beyond such an end
// is dead. New refuses a layer that has only dead subscriptions, and says where to move it, unless
//
//   - the layer has an OnStart, or has made a timer or a task in Attach, and so may act by itself; or
//   - another layer that is not one of Pilha's own stands where it could send such events.
//
// A layer with a dead subscription that is not refused earns one warning in the log, unless it is
// local. A layer that provides a guarantee is not checked.
//
// A layer above a NoneAbove may still send such events, and receive them in another process. So its
// subscriptions there are dead only if it also waits for such an event to come down.
//
// # Turns
//
// A stack works in turns. A turn handles the functions that other goroutines have posted, then
// the timers that are due, then the scheduled tasks. The events that one of these causes are all
// handled before the next one runs. [Port.Now] stands still during a turn.
//
// # What the kernel promises
//
//   - One goroutine runs all of a stack's handlers, each to completion and
//     never re-entered, so a layer needs no locks.
//   - Events that a layer emits in one direction keep their order all the way,
//     whichever layers each of them skips.
//   - A panic in a handler stops the stack with a [*PanicError].
//
// # What a layer must do
//
// A handler does not block, and takes time, timers and randomness from its
// [Port]. Such a layer runs unchanged, and repeatably, in the simulator. A
// layer that needs goroutines (sockets, a blocking API) enters the stack with
// [Port.Post], and ends them in [Port.OnStop].
//
// # Metrics
//
// A layer describes its counters, gauges and histograms to its port, in Attach.
// [Stack.Report] reads them all, with each layer's events and buffers, so a tool
// that shows one stack shows any.
package stack
