// Package certify decides which transactions commit, by deferred update.
//
// It needs [layers.Propagation] and provides [transaction.Certification]. It knows nothing of what
// the keys stand for.
//
// # The normal run
//
// A transaction's sets and its update go out in one totally ordered message. Every replica compares
// the transaction's checks with the history, which says what keys recent transactions have changed.
// All replicas have the same history at that point of the order, so they reach the same verdict
// with no vote.
//
//	the transaction's replica                other replicas
//	Certify
//	  |------ transaction, in total order ------>|
//	Committed, if the checks hold          Committed, if the checks hold
//	Verdict, once propagation confirms it
//
// # Collection
//
// The horizon is the position at which the history begins. Each member tells the leader where its
// oldest open transaction began. The leader sends the least of those positions through the order,
// as the new horizon. The horizon also moves by itself when the history outgrows its bound.
//
// # Messages
//
//	transaction  an Update             a transaction's sets and update
//	collect      an Update             the new horizon
//	oldest       a Send to the leader  where the sender's oldest transaction began
//
// # State
//
// The history is replicated state. The layer puts it in front of the application's snapshot, so a
// joiner reaches the same verdicts as the others. The members' reports are kept only by the leader,
// and only for one view.
//
// # Invariants
//
//   - The history and the horizon change only at an ordered message, alike on every replica.
//   - A transaction that began before the horizon is aborted. So a report that is wrong or lost can
//     cost a commit, but never safety.
//   - A process gets its verdicts in the order in which it sent its transactions.
package certify
