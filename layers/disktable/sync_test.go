package disktable

import (
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/internal/shard"
)

// A memoryDisk is the layer on a file system in memory, which knows what has been synced.
type memoryDisk struct {
	*user
	dir string
	fs  *vfs.MemFS
}

func startInMemory(t *testing.T, cfg Config, fs *vfs.MemFS) *memoryDisk {
	l := New(cfg).(*layer)
	l.fs = fs
	return &memoryDisk{user: startLayer(t, l), dir: cfg.Dir, fs: fs}
}

func newMemoryDisk(t *testing.T, syncEachJob bool) *memoryDisk {
	dir := t.TempDir() // the layer looks at the real directory too, and finds it empty
	fs := vfs.NewCrashableMem()
	require.NoError(t, fs.MkdirAll(dir, 0o700))
	everything := vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(0, 0))}
	fs = fs.CrashClone(everything) // in which the new directories count as synced
	return startInMemory(t, Config{Dir: dir, Sync: syncEachJob}, fs)
}

// stopBackgroundSyncs leaves only the syncs that jobs wait for, so that no other can hide the
// lack of one.
func (u *user) stopBackgroundSyncs() {
	require.NoError(u.t, u.run(func(given shard.Table) {
		t := given.(*table)
		t.stop()
		t.background.Wait()
	}))
}

var testKey = shard.KeyOf([]byte("key"))

func put(t shard.Table, value string) {
	old := t.Head(testKey)
	head := shard.Head{Version: shard.Version{Stamp: old.Stamp + 1}, Size: len(value), Live: true}
	t.Put(testKey, old, head, []byte(value))
}

func (d *memoryDisk) write(value string) {
	require.NoError(d.t, d.run(func(t shard.Table) { put(t, value) }))
}

// afterPowerFailure returns the value that a restart would find if the power failed now.
func (d *memoryDisk) afterPowerFailure() string {
	restarted := startInMemory(d.t, Config{Dir: d.dir}, d.fs.CrashClone(vfs.CrashCloneCfg{}))
	var value []byte
	require.NoError(d.t, restarted.run(func(t shard.Table) { value = t.Value(testKey, nil) }))
	require.NoError(d.t, restarted.Close())
	return string(value)
}

func TestWithSyncAJobThatIsDoneSurvivesAPowerFailure(t *testing.T) {
	d := newMemoryDisk(t, true)
	d.stopBackgroundSyncs()
	for _, value := range []string{"first", "second", "third"} {
		d.write(value)
		assert.Equal(t, value, d.afterPowerFailure())
	}
}

func TestAJobThatAsksForASyncSurvivesAPowerFailure(t *testing.T) {
	d := newMemoryDisk(t, false)
	d.stopBackgroundSyncs()
	require.NoError(t, d.run(func(table shard.Table) {
		put(table, "synced")
		table.Sync()
	}))
	assert.Equal(t, "synced", d.afterPowerFailure())

	d.write("not synced")
	assert.Equal(t, "synced", d.afterPowerFailure(), "the next job should not wait for a sync")
}

func TestASyncCoversEarlierJobs(t *testing.T) {
	d := newMemoryDisk(t, false)
	d.stopBackgroundSyncs()
	d.write("earlier")
	require.Empty(t, d.afterPowerFailure())
	require.NoError(t, d.run(shard.Table.Sync))
	assert.Equal(t, "earlier", d.afterPowerFailure())
}

func TestWithoutSyncJobsAreSyncedInTheBackground(t *testing.T) {
	d := newMemoryDisk(t, false)
	for _, value := range []string{"first", "second", "third"} {
		d.write(value)
		deadline := time.Now().Add(5 * time.Second)
		for d.afterPowerFailure() != value {
			require.False(t, time.Now().After(deadline), "the %s write was never synced", value)
			time.Sleep(syncEvery)
		}
	}
}

func TestStoppingSyncsEverything(t *testing.T) {
	d := newMemoryDisk(t, false)
	d.stopBackgroundSyncs()
	d.write("last")
	require.NoError(t, d.Close())
	assert.Equal(t, "last", d.afterPowerFailure())
}

func TestANewDirectoryIsSyncedBeforeTheFirstJobIsDone(t *testing.T) {
	root := t.TempDir()
	synced := disktest.RecordDirSyncs(t)
	u := start(t, filepath.Join(root, "keys"))
	require.NoError(t, u.run(func(shard.Table) {}))
	assert.Equal(t, []string{"keys"}, synced.Last(root))
}
