package disktable

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/cockroachdb/pebble/v2/record"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
)

func fillSynced(t *testing.T, dir string, from, to int) {
	u := start(t, dir)
	for i := from; i < to; i++ {
		require.NoError(t, u.run(func(table shard.Table) {
			table.Put(shard.KeyOf([]byte(strconv.Itoa(i))), shard.Head{}, shard.Head{Version: shard.Version{Stamp: 1}, Size: 50, Live: true}, make([]byte, 50))
			table.Sync()
		}))
	}
	require.NoError(t, u.Close())
}

func countAll(t *testing.T, dir string) (n int, err error) {
	u := start(t, dir)
	defer func() { _ = u.Close() }()
	err = u.run(func(table shard.Table) {
		table.Scan(shard.Span{Last: math.MaxUint64}, func(shard.Key, shard.Head) { n++ })
	})
	return n, err
}

func newest(t *testing.T, dir, pattern string) string {
	paths, _ := filepath.Glob(filepath.Join(dir, pattern))
	require.NotEmpty(t, paths)
	return slices.Max(paths)
}

func flip(t *testing.T, path string, at func(size int) int) {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data[at(len(data))] ^= 1
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

func TestDamageAfterACleanStopLosesNothingSilently(t *testing.T) {
	for name, c := range map[string]struct {
		flushed bool
		harm    func(t *testing.T, dir string)
	}{
		"wal bit":      {false, func(t *testing.T, d string) { flip(t, newest(t, d, "*.log"), func(n int) int { return n / 10 }) }},
		"wal gone":     {false, func(t *testing.T, d string) { require.NoError(t, os.Remove(newest(t, d, "*.log"))) }},
		"manifest end": {true, func(t *testing.T, d string) { flip(t, newest(t, d, "MANIFEST-*"), func(n int) int { return n - 5 }) }},
		"manifest mid": {true, func(t *testing.T, d string) { flip(t, newest(t, d, "MANIFEST-*"), func(n int) int { return n / 2 }) }},
		"marker gone":  {true, func(t *testing.T, d string) { require.NoError(t, os.Remove(newest(t, d, "marker.manifest.*"))) }},
		"table gone":   {true, func(t *testing.T, d string) { require.NoError(t, os.Remove(newest(t, d, "*.sst"))) }},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			fillSynced(t, dir, 0, 200)
			if c.flushed {
				n, err := countAll(t, dir)
				require.NoError(t, err)
				require.Equal(t, 200, n)
			}
			c.harm(t, dir)
			if n, err := countAll(t, dir); err != nil {
				require.ErrorAs(t, err, new(*layers.DamagedError))
			} else {
				require.Equal(t, 200, n)
			}
		})
	}
}

func TestEveryBitOfTheManifestCountsAndATornEndDoesNot(t *testing.T) {
	dir := t.TempDir()
	fillSynced(t, dir, 0, 3)
	path := newest(t, dir, "MANIFEST-*")
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	for i := range data {
		require.True(t, soundManifest(data[:i]), "cut at %d", i)
		for bit := range 8 {
			data[i] ^= 1 << bit
			require.False(t, soundManifest(data), "byte %d, bit %d", i, bit)
			data[i] ^= 1 << bit
		}
	}
	var long bytes.Buffer
	w := record.NewWriter(&long)
	for _, size := range []int{manifestBlock - 10, 5, 3 * manifestBlock, 100} {
		_, err := w.WriteRecord(bytes.Repeat([]byte{1}, size))
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	require.True(t, soundManifest(long.Bytes()))
}

func TestReclaimingInSlicesKeepsTheRecords(t *testing.T) {
	dir := t.TempDir()
	fillSynced(t, dir, 0, 50)
	u := start(t, dir)
	require.NoError(t, u.run(func(s shard.Table) { assert.NoError(t, s.(*table).compact(t.Context(), 5)) }))
	require.NoError(t, u.Close())
	n, err := countAll(t, dir)
	require.NoError(t, err)
	require.Equal(t, 50, n)
}
