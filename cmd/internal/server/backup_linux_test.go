package server

import (
	"io"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/cmd/internal/backup"
	"github.com/pilha-go/pilha/internal/disktest"
)

func writeState(w io.Writer) error {
	_, err := io.WriteString(w, "state")
	return err
}

func TestABackupDoesNotAppearUnlessItIsSynced(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "backup")
	err := replaceBackup(path, backup.Header{}, func(w io.Writer) error {
		disktest.FailSyncs(t, dir, "backup.partial-*")
		require.NoError(t, writeState(w))
		return nil
	})
	assert.ErrorIs(t, err, disktest.ErrSync)
	assert.NoFileExists(t, path)
}

func TestTheNameOfABackupIsSynced(t *testing.T) {
	dir := t.TempDir()
	synced := disktest.RecordDirSyncs(t)
	require.NoError(t, replaceBackup(filepath.Join(dir, "backup"), backup.Header{}, writeState))
	assert.Equal(t, []string{"backup"}, synced.Last(dir))
}
