package disktable

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/internal/shard"
)

func TestWithSyncAJobIsNotDoneIfItsSyncFails(t *testing.T) {
	dir := t.TempDir()
	u := startLayer(t, New(Config{Dir: dir, Sync: true}))
	u.stopBackgroundSyncs()
	disktest.FailSyncs(t, dir, "*.log")
	err := u.run(func(table shard.Table) { put(table, "value") })
	assert.ErrorContains(t, err, disktest.ErrSync.Error()) // Pebble passes on only the text
}
