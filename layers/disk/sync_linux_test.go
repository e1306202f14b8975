package disk

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/layers"
)

func TestACommitIsNotAcknowledgedUnlessItIsSynced(t *testing.T) {
	dir := t.TempDir()
	u, _, err := mount(t, dir)
	require.NoError(t, err)
	commit := layers.Commit{Put: []layers.Record{{Key: 1, Value: []byte("value")}}}
	// These leave free pages. Without any, the next commit would fail at growing the file.
	for range 4 {
		must(u, commit)
	}
	disktest.FailSyncs(t, dir, tableName)
	_, err = ask(u, commit)
	assert.ErrorIs(t, err, disktest.ErrSync)
}

func TestTheLastChunkIsNotAcknowledgedUnlessTheFileIsSynced(t *testing.T) {
	dir := t.TempDir()
	u, _, err := mount(t, dir)
	require.NoError(t, err)
	full := make([]byte, layers.MaxChunk)
	must(u, layers.WriteChunk{File: 1, Index: 0, Data: full})
	disktest.FailSyncs(t, dir, "snapshot-1")
	must(u, layers.WriteChunk{File: 1, Index: 1, Data: full}) // writing still works
	_, err = ask(u, layers.WriteChunk{File: 1, Index: 2, Last: true})
	assert.ErrorIs(t, err, disktest.ErrSync)
}

// TestAnOldDirectoryIsNotMountedUnlessItIsSynced shows that mounting calls syncInherited.
func TestAnInheritedTableIsSynced(t *testing.T) {
	dir, _, _ := history(t, 1)
	inherited, _, err := openTable(dir)
	require.NoError(t, err)
	defer func() { _ = inherited.db.Close() }()
	disktest.FailSyncs(t, dir, tableName)
	assert.ErrorIs(t, inherited.syncInherited(dir), disktest.ErrSync)
}
