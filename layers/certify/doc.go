// Package certify decides which transactions commit, by deferred update.
//
// It needs [layers.Propagation] and provides [transaction.Certification]. It knows
// nothing of what the keys stand for.
//
// A transaction's sets and update go out in one totally ordered message. Every replica
// holds its checks against the same history, at the same point of the order, and so
// reaches the same verdict with no vote. A snapshot carries the history, so a joiner does
// too.
//
// # Collection
//
// Each member tells the leader how old its oldest transaction is. The leader sends the
// least of those through the order, as the new horizon. The horizon also moves by itself,
// alike everywhere, when the history outgrows its bound. A transaction from before the
// horizon is aborted, so a report that is wrong or lost can cost a commit but never safety.
package certify
