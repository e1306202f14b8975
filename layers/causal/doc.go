// Package causal delivers a cast only after every cast that its sender had delivered before
// sending it. So an answer never arrives before its question.
//
// It needs [layers.ViewSynchrony], keeps that guarantee, and provides [layers.CausalOrder].
//
// # The normal run
//
//	a                   b                   c
//	|---- question ---->|                   |
//	|         \         |--- answer {a:1} ->|  the answer waits
//	|          `--------------------------->|  Deliver question, Deliver answer
//
// # Messages
//
// The layer sends no message of its own. It adds a header to each cast: the number of the view, and
// a vector clock. The clock says how many casts of each process the sender has delivered in that
// view. Only the entries that have changed since the sender's last cast are sent, which is enough
// because its casts are delivered in order.
//
// # State
//
// For each process of the view, the layer counts the casts that it has delivered, and queues those
// that wait for a cause. While more than 8 MiB wait, it holds the senders back.
//
// # Invariants
//
//   - A cast is delivered only when the local counts have reached its clock, and its sender's
//     earlier casts have been delivered.
//   - Clocks start from zero in each view. Every member that enters a view has delivered all the
//     casts of the previous one, so a cast that slips into the next view has nothing to wait for.
//   - No cast is left waiting at the end of a view, except after a FORCE. A cast whose cause only
//     the lost members held is then dropped, together with its sender's later casts.
package causal
