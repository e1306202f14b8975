package disktable

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/tabletest"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A user is the layer above, driven by a test.
type user struct {
	*stack.Stack
	t    *testing.T
	port *stack.Port
	done chan struct{}
}

func (u *user) Attach(p *stack.Port) error {
	u.port = p
	stack.OnUp(p, func(shard.Done) { u.done <- struct{}{} })
	return nil
}

func start(t *testing.T, dir string) *user { return startLayer(t, New(Config{Dir: dir})) }

func startLayer(t *testing.T, l stack.Layer) *user {
	u := &user{t: t, done: make(chan struct{}, 1)}
	var err error
	u.Stack, err = stack.New(l, u)
	require.NoError(t, err)
	require.NoError(t, u.Start())
	t.Cleanup(func() { _ = u.Close() })
	return u
}

func (u *user) run(do func(shard.Table)) error {
	require.NoError(u.t, u.port.Post(u.t.Context(), func() { stack.Down(u.port, shard.Job{Do: do}) }))
	select {
	case <-u.done:
		return nil
	case <-u.Done():
		return u.Err()
	}
}

func TestItIsATableAcrossRestarts(t *testing.T) {
	dir, model := filepath.Join(t.TempDir(), "new", "keys"), tabletest.NewModel(0)
	for range 3 {
		u := start(t, dir)
		for range 3 {
			require.NoError(t, u.run(func(table shard.Table) {
				assert.NoError(t, model.Compare(table))
				model.Exercise(table, 1000)
				assert.NoError(t, model.Compare(table))
			}))
		}
		require.NoError(t, u.Close())
	}
}

func TestDamageIsReported(t *testing.T) {
	for pattern, restarts := range map[string]int{"*.log": 0, "*.sst": 1} {
		t.Run(pattern, func(t *testing.T) {
			dir := t.TempDir()
			u := start(t, dir)
			for i := range 200 {
				require.NoError(t, u.run(func(table shard.Table) {
					putZeros(table, i, 1000)
					table.Sync()
				}))
			}
			if restarts == 0 { // as a crash would leave it
				crashed := t.TempDir()
				files, err := os.ReadDir(dir)
				require.NoError(t, err)
				for _, f := range files {
					data, err := os.ReadFile(filepath.Join(dir, f.Name()))
					if err == nil { // unless Pebble has just deleted it
						require.NoError(t, os.WriteFile(filepath.Join(crashed, f.Name()), data, 0o600))
					}
				}
				dir = crashed
			}
			require.NoError(t, u.Close())
			readAll := func() error {
				u := start(t, dir)
				defer func() { _ = u.Close() }()
				return u.run(func(table shard.Table) {
					readValue := func(k shard.Key, _ shard.Head) { table.Value(k, nil) }
					table.Scan(shard.Span{Last: math.MaxUint64}, readValue)
				})
			}
			for range restarts {
				require.NoError(t, readAll())
			}
			paths, err := filepath.Glob(filepath.Join(dir, pattern))
			require.NoError(t, err)
			var path string
			var data []byte
			for _, p := range paths {
				if content, _ := os.ReadFile(p); len(content) > len(data) {
					path, data = p, content
				}
			}
			data[len(data)/4] ^= 1
			require.NoError(t, os.WriteFile(path, data, 0o600))
			require.ErrorAs(t, readAll(), new(*layers.DamagedError))
		})
	}
}

func TestALaterFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	db, err := pebble.Open(dir, &pebble.Options{})
	require.NoError(t, err)
	require.NoError(t, db.Set(formatKey, []byte{format + 1}, pebble.Sync))
	require.NoError(t, db.Close())
	require.ErrorContains(t, start(t, dir).run(func(shard.Table) {}), "it has format 2, and this program reads up to 1")
}
