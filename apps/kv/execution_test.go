package kv

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/shard"
)

var testKey = []byte("key")

// newRequest returns a request for all the operations, which get stamps in a row.
func newRequest(firstStamp uint64, ops ...Op) *request {
	r := &request{call: &Call{results: make([]Result, len(ops))}}
	for i := range ops {
		t := newTask(&ops[i])
		t.stamp = firstStamp + uint64(i)
		r.call.tasks = append(r.call.tasks, t)
		r.indexes = append(r.indexes, int32(i))
	}
	return r
}

// executeRemotely does a request on a master's table, and returns the body of the reply.
func executeRemotely(t *testing.T, table shard.Table, r *request, origin uint32) []byte {
	t.Helper()
	var kind, ticket uint64
	msg := encodeRequest(r, 1, 0, origin)
	require.True(t, codec.Pop(&msg, &kind, &ticket))
	e := decodeRequest(msg.Bytes())
	require.NotNil(t, e)
	e.apply(table)
	reply := encodeReply(e, false)
	require.True(t, codec.Pop(&reply, &kind, &ticket))
	return reply.Bytes()
}

func exchange(t *testing.T, table shard.Table, r *request, origin uint32) {
	t.Helper()
	decodeReply(executeRemotely(t, table, r, origin), r)
	r.noteAnswered()
}

func setOp(value string) Op { return Op{Kind: OpSet, Key: testKey, Value: []byte(value)} }

func TestAWriteThatMeetsANewerRecordIsForcedInTheNextRound(t *testing.T) {
	var table hashtable.Table
	exchange(t, &table, newRequest(100, setOp("from a fast clock")), 2)

	r := newRequest(10, setOp("later"), Op{Kind: OpGet, Key: testKey})
	exchange(t, &table, r, 4)
	assert.True(t, r.call.tasks[0].forced)
	assert.Equal(t, pending, r.call.tasks[1].status, "the read waits for the write")

	exchange(t, &table, r, 4)
	assert.False(t, r.call.hasPendingTasks())
	assert.Equal(t, "later", string(r.call.results[1].Value))
}

func TestAResentWriteDoesNotUndoALaterOne(t *testing.T) {
	var table hashtable.Table
	r := newRequest(10, setOp("first"))
	executeRemotely(t, &table, r, 2) // the reply is lost
	exchange(t, &table, newRequest(20, setOp("second")), 4)

	r.noteMasterLost()
	exchange(t, &table, r, 2)
	assert.ErrorIs(t, r.call.results[0].Err, ErrUnknown)
	assert.Equal(t, "second", string(table.Value(shard.KeyOf(testKey), nil)))
}

func TestACASIsNeverResent(t *testing.T) {
	r := newRequest(10, Op{Kind: OpCAS, Key: testKey})
	r.noteMasterLost()
	assert.ErrorIs(t, r.call.results[0].Err, ErrUnknown)
}

func TestOnlyACASIsGivenUpAfterManyRefusals(t *testing.T) {
	r := newRequest(10, Op{Kind: OpCAS, Key: testKey}, setOp("value"))
	for range maxRefusals {
		r.noteRefused()
	}
	assert.NoError(t, r.call.results[0].Err)
	r.noteRefused()
	assert.ErrorIs(t, r.call.results[0].Err, ErrUnavailable)
	assert.Equal(t, pending, r.call.tasks[1].status)
}
