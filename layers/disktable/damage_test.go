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

// putZeros puts a new record, named after a number, whose value is so many zeros.
func putZeros(table shard.Table, number, size int) {
	key := shard.KeyOf([]byte(strconv.Itoa(number)))
	head := shard.Head{Version: shard.Version{Stamp: 1}, Size: size, Live: true}
	table.Put(key, shard.Head{}, head, make([]byte, size))
}

func fillSynced(t *testing.T, dir string, from, to int) {
	u := start(t, dir)
	for i := from; i < to; i++ {
		require.NoError(t, u.run(func(table shard.Table) {
			putZeros(table, i, 50)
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
		pattern string             // the newest file that matches it is harmed
		flipAt  func(size int) int // where a bit is flipped; if nil, the file is removed
	}{
		"wal bit":      {false, "*.log", func(n int) int { return n / 10 }},
		"wal gone":     {false, "*.log", nil},
		"manifest end": {true, "MANIFEST-*", func(n int) int { return n - 5 }},
		"manifest mid": {true, "MANIFEST-*", func(n int) int { return n / 2 }},
		"marker gone":  {true, "marker.manifest.*", nil},
		"table gone":   {true, "*.sst", nil},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			fillSynced(t, dir, 0, 200)
			if c.flushed {
				n, err := countAll(t, dir)
				require.NoError(t, err)
				require.Equal(t, 200, n)
			}
			path := newest(t, dir, c.pattern)
			if c.flipAt != nil {
				flip(t, path, c.flipAt)
			} else {
				require.NoError(t, os.Remove(path))
			}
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
