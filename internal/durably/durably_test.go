package durably_test

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/internal/durably"
)

func TestMakeDirSyncsEachNewName(t *testing.T) {
	root := t.TempDir()
	synced := disktest.RecordDirSyncs(t)
	require.NoError(t, durably.MakeDir(filepath.Join(root, "outer", "inner")))
	assert.Equal(t, []string{"outer"}, synced.Last(root))
	assert.Equal(t, []string{"inner"}, synced.Last(filepath.Join(root, "outer")))
}

func TestMakeDirFailsIfASyncDoes(t *testing.T) {
	errSync := errors.New("the sync has failed")
	disktest.BeforeDirSync(t, func(string) error { return errSync })
	assert.ErrorIs(t, durably.MakeDir(filepath.Join(t.TempDir(), "new")), errSync)
}
