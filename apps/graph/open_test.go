package graph

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/transaction"
)

func beginAt(s *openSet, position uint64) *localTx {
	t := &localTx{sets: transaction.NewSets(transaction.Serializable, position)}
	s.add(t)
	return t
}

func TestOnlyTransactionsOverTheTimeLimitExpire(t *testing.T) {
	var s openSet
	s.expire(time.Unix(100, 0), time.Minute)
	early := beginAt(&s, 1)
	s.expire(time.Unix(130, 0), time.Minute)
	late := beginAt(&s, 2)

	s.expire(time.Unix(161, 0), time.Minute)
	require.ErrorIs(t, early.ended, ErrConflict)
	assert.Same(t, late, s.oldest())
	assert.EqualValues(t, 1, s.conflicts)
}

func TestATransactionKeepsTheFirstReasonForItsEnd(t *testing.T) {
	var s openSet
	old, current := beginAt(&s, 4), beginAt(&s, 5)
	s.endBefore(5, conflict(transaction.ErrTooOld))
	s.end(old, errEnded)
	require.ErrorIs(t, old.ended, transaction.ErrTooOld)
	assert.NoError(t, current.ended)
}
