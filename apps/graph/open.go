package graph

import (
	"container/list"
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/transaction"
)

// An openSet tracks the open transactions of one replica, which hold the horizon back. The DB's
// lock guards it.
type openSet struct {
	transactions list.List // of *localTx, oldest first
	// recent has what has been committed since the oldest began. It tells a transaction early
	// that it is sure to conflict.
	recent    transaction.History
	now       time.Time // the time of the last tick
	conflicts uint64    // how many transactions have been aborted before certification, since that tick
}

func conflict(cause error) error {
	return fmt.Errorf("%w: %w; it has been aborted, and can be run again", ErrConflict, cause)
}

func (s *openSet) len() int { return s.transactions.Len() }

func (s *openSet) add(t *localTx) {
	t.beganAt = s.now
	t.entry = s.transactions.PushBack(t)
}

// end takes a transaction out of the set, unless it has ended. Its later operations fail with reason.
func (s *openSet) end(t *localTx, reason error) {
	if t.ended != nil {
		return
	}
	t.ended = reason
	s.transactions.Remove(t.entry)
	if errors.Is(reason, ErrConflict) {
		s.conflicts++
	}
}

// oldest returns nil if no transaction is open.
func (s *openSet) oldest() *localTx {
	if first := s.transactions.Front(); first != nil {
		return first.Value.(*localTx)
	}
	return nil
}

// endBefore ends the transactions that began before a position.
func (s *openSet) endBefore(position uint64, reason error) {
	for t := s.oldest(); t != nil && t.sets.Begin() < position; t = s.oldest() {
		s.end(t, reason)
	}
}

// expire aborts the transactions that have been open for longer than limit.
func (s *openSet) expire(now time.Time, limit time.Duration) {
	s.now = now
	for t := s.oldest(); t != nil; t = s.oldest() {
		if now.Sub(t.beganAt) <= limit+tick { // it may have begun up to a tick after beganAt
			return
		}
		s.end(t, conflict(fmt.Errorf("the transaction has been open for longer than the limit of %v", limit)))
	}
}

// noteCommit records a commit, if any open transaction could conflict with it.
func (s *openSet) noteCommit(e *transaction.Committed) {
	if s.len() > 0 {
		s.recent.Add(e.Changed)
	} else {
		s.recent.Forget(e.Position)
	}
}
