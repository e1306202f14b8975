// Package graph is a replicated graph database: a directed multigraph with labels and
// properties, and transactions by deferred update.
//
// A [DB] is one replica, as the top layer of a stack; it needs
// [transaction.Certification]. A [Client] talks to graphserver. Both give a [Tx]:
//
//	err := db.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error {
//		friends, err := tx.Out(ctx, "ana", "KNOWS")
//		if err != nil {
//			return err
//		}
//		return tx.Set("ana", "friends", graph.Int(int64(len(friends))))
//	})
//
// A transaction runs on one replica, and sees its own changes. If it has made any, its
// commit is certified by all replicas. Otherwise it sends nothing and cannot conflict.
// Under [transaction.Serializable] every read is protected. That includes finding an item
// absent, and finding all the items that match a query. No level ever leaves an edge without
// its ends.
//
// Over propagation.Atomic, a commit is answered once every member has applied it, so a
// transaction that begins afterwards on any of them sees it. A replica that has been cut
// off still answers reads, which may be stale, and refuses commits that write.
//
// # Inside a replica
//
// The store keeps several versions of each item, so a transaction reads the graph as it was at
// one position. The transaction's own changes lie over the store until it commits.
//
//	Begin     the transaction joins the open set, which keeps its versions from being dropped
//	Get, Set  it notes keys in its [transaction.Sets], and its changes in a log
//	Commit    the pipeline sends the sets and the log down, as [transaction.Certify]
//	          every replica applies the log to its store, at [transaction.Committed]
//	          the caller is answered at [transaction.Verdict]
package graph

import "github.com/pilha-go/pilha/internal/outcome"

// Every error of this package wraps one of these, and starts with its text. Only one
// that wraps ErrUnknown may have had an effect.
var (
	// ErrSyntax means a malformed name or value, or a transaction that has ended.
	ErrSyntax = outcome.ErrSyntax
	// ErrRange means an item that must exist and does not, or the reverse.
	ErrRange = outcome.ErrRange
	// ErrLimit means that something is too large, or that too many transactions are open.
	ErrLimit = outcome.ErrLimit
	// ErrConflict means that the transaction has been aborted. It is safe to run again.
	ErrConflict = outcome.ErrConflict
	// ErrUnavailable means that the replica cannot serve. It is safe to run the
	// transaction again, on any replica.
	ErrUnavailable = outcome.ErrUnavailable
	// ErrUnknown means that a commit was sent and no answer came in time.
	ErrUnknown = outcome.ErrUnknown
	// ErrAuth means that a server has refused a client's password, or wants one.
	ErrAuth = outcome.ErrAuth
)
