package disk

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/layers"
)

var errDirSync = errors.New("the directory's sync has failed")

func TestTheLastChunkIsNotAcknowledgedUnlessItsNameIsSynced(t *testing.T) {
	dir := t.TempDir()
	u, _, err := mount(t, dir)
	require.NoError(t, err)
	disktest.BeforeDirSync(t, func(synced string) error {
		if synced == dir && exists(dir, "snapshot-1") {
			return errDirSync
		}
		return nil
	})
	_, err = ask(u, layers.WriteChunk{File: 1, Last: true})
	assert.ErrorIs(t, err, errDirSync)
}

func TestANewDirectoryIsSyncedBeforeItIsMounted(t *testing.T) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "data")
	synced := disktest.RecordDirSyncs(t)
	_, _, err := mount(t, dir)
	require.NoError(t, err)
	assert.Equal(t, []string{"data"}, synced.Last(parent))
	assert.Equal(t, []string{tableName}, synced.Last(dir))
}

// A killed process may have left names that are only in the system's cache.
func TestAnOldDirectoryIsNotMountedUnlessItIsSynced(t *testing.T) {
	dir, _, _ := history(t, 1)
	disktest.BeforeDirSync(t, func(string) error { return errDirSync })
	_, _, err := mount(t, dir)
	assert.ErrorIs(t, err, errDirSync)
}

// The marker must be stored before any file, and the table before the marker goes. Otherwise a
// power failure could leave part of a restore that nothing marks as unfinished.
func TestCreateSyncsEachStepBeforeTheNext(t *testing.T) {
	dir := t.TempDir()
	synced := disktest.RecordDirSyncs(t)
	err := Create(dir, func(write func(layers.WriteChunk) error) (layers.Commit, error) {
		return layers.Commit{}, write(layers.WriteChunk{File: 1, Last: true})
	})
	require.NoError(t, err)
	want := [][]string{
		{markerName},
		{markerName, "snapshot-1"},
		{tableName, markerName, "snapshot-1"},
		{tableName, "snapshot-1"},
	}
	assert.Equal(t, want, synced.All(dir))
}
