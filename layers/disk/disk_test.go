package disk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A user is the layer above, driven by a test.
type user struct {
	t       *testing.T
	stack   *stack.Stack
	port    *stack.Port
	mounted chan layers.Mounted
	answers chan []byte
}

func (u *user) Attach(p *stack.Port) error {
	u.port = p
	stack.OnUp(p, func(m layers.Mounted) { u.mounted <- m })
	stack.OnUp(p, func(layers.Committed) { u.answers <- nil })
	stack.OnUp(p, func(layers.ChunkWritten) { u.answers <- nil })
	stack.OnUp(p, func(c layers.ChunkRead) { u.answers <- c.Data })
	return nil
}

func mount(t *testing.T, dir string) (*user, layers.Mounted, error) {
	u := &user{t: t, mounted: make(chan layers.Mounted, 1), answers: make(chan []byte, 1)}
	var err error
	u.stack, err = stack.New(New(Config{Dir: dir}), u)
	require.NoError(t, err)
	if err := u.stack.Start(); err != nil {
		return nil, layers.Mounted{}, err
	}
	t.Cleanup(func() { _ = u.stack.Close() })
	return u, <-u.mounted, nil
}

// look returns what a directory holds.
func look(t *testing.T, dir string) (layers.Mounted, error) {
	u, m, err := mount(t, dir)
	if err == nil {
		err = u.stack.Close()
	}
	return m, err
}

func ask[E any](u *user, request E) ([]byte, error) {
	require.NoError(u.t, u.port.Post(u.t.Context(), func() { stack.Down(u.port, request) }))
	select {
	case data := <-u.answers:
		return data, nil
	case <-u.stack.Done():
		return nil, u.stack.Err()
	}
}

func must[E any](u *user, request E) []byte {
	data, err := ask(u, request)
	require.NoError(u.t, err)
	return data
}

func noise(r *rand.Rand, size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(r.Uint32())
	}
	return data
}

// history fills a new directory with random commits, and returns its records
// before the last and after it.
func history(t *testing.T, commits int) (dir string, before, after []layers.Record) {
	dir = filepath.Join(t.TempDir(), "new", "data")
	u, _, err := mount(t, dir)
	require.NoError(t, err)
	r := rand.New(rand.NewPCG(1, 2))
	for range commits {
		first := r.Uint64N(200)
		c := layers.Commit{Erase: []layers.Span{{First: first, Last: first + r.Uint64N(20)}}}
		erased := func(o layers.Record) bool { return first <= o.Key && o.Key <= c.Erase[0].Last }
		before = after
		after = slices.DeleteFunc(slices.Clone(before), erased)
		for range 8 {
			put := layers.Record{Key: r.Uint64N(200), Value: noise(r, 1+r.IntN(1<<r.IntN(13)))}
			c.Put = append(c.Put, put)
			after = slices.DeleteFunc(after, func(o layers.Record) bool { return o.Key == put.Key })
			after = append(after, put)
		}
		slices.SortFunc(after, func(a, b layers.Record) int { return int(a.Key) - int(b.Key) })
		must(u, c)
	}
	require.NoError(t, u.stack.Close())
	return dir, before, after
}

func read(t *testing.T, path string) []byte {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

func TestCommitsComeBack(t *testing.T) {
	dir, _, want := history(t, 100)
	m, err := look(t, dir)
	require.NoError(t, err)
	assert.Equal(t, want, m.Records)
}

func TestATornLastCommitIsTrimmed(t *testing.T) {
	dir, before, after := history(t, 10)
	path := filepath.Join(dir, tableName)
	whole := read(t, path)
	var found [][]layers.Record
	for page := range 2 { // the last commit has written one of bbolt's two meta pages
		torn := append(slices.Clone(whole), "and half a page"...)
		clear(torn[page*os.Getpagesize()+40:][:512])
		require.NoError(t, os.WriteFile(path, torn, 0o600))
		m, err := look(t, dir)
		require.NoError(t, err)
		found = append(found, m.Records)
	}
	assert.ElementsMatch(t, [][]layers.Record{before, after}, found)
}

func TestDamageAnywhereIsRefusedUntouchedOrIsInFreeSpace(t *testing.T) {
	dir, _, want := history(t, 30)
	path, size := filepath.Join(dir, tableName), os.Getpagesize()
	whole, refusals := read(t, path), 0
	r := rand.New(rand.NewPCG(3, 4))
	try := func(damaged []byte) {
		require.NoError(t, os.WriteFile(path, damaged, 0o600))
		m, err := look(t, dir)
		if refused := (*layers.DamagedError)(nil); errors.As(err, &refused) {
			refusals++
			require.True(t, bytes.Equal(damaged, read(t, path)))
			return
		}
		require.NoError(t, err)
		require.Equal(t, want, m.Records)
	}
	for at := 2 * size; at < len(whole) && slices.Max(whole[at:]) > 0; at += size {
		// One bit in the page's header, one in its first elements, and one anywhere.
		for _, offset := range []int{r.IntN(16), r.IntN(64), r.IntN(size)} {
			damaged := slices.Clone(whole)
			damaged[at+offset] ^= 1 << r.IntN(8)
			try(damaged)
		}
		try(slices.Concat(whole[:at], make([]byte, size), whole[at+size:]))
		try(slices.Concat(whole[:at], whole[at-size:at], whole[at+size:]))
		try(whole[:at])
	}
	for _, length := range []int{0, 1, size} {
		try(whole[:length])
	}
	assert.Greater(t, refusals, 50)
}

// These are the bytes that bbolt follows without a check.
func TestNoFlipInTheStructureOfAPageGetsPastTheCheck(t *testing.T) {
	dir, _, want := history(t, 6)
	path, size := filepath.Join(dir, tableName), os.Getpagesize()
	whole := read(t, path)
	db, err := openBolt(path, true)
	require.NoError(t, err)
	var roots []int
	require.NoError(t, db.View(func(tx *bbolt.Tx) error {
		roots = []int{int(tx.Cursor().Bucket().Root()), int(tx.Bucket(recordsBucket).Root())}
		return nil
	}))
	require.NoError(t, db.Close())
	require.EqualValues(t, branchPage, native.Uint16(whole[roots[1]*size+8:]))
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	defer func() { _ = file.Close() }()
	for _, page := range roots {
		for bit := range 8 * (pageHeader + 2*elementSize) {
			at := page*size + bit/8
			_, err := file.WriteAt([]byte{whole[at] ^ 1<<(bit%8)}, int64(at))
			require.NoError(t, err)
			if m, err := look(t, dir); err == nil {
				require.Equal(t, want, m.Records)
			} else {
				require.ErrorContains(t, err, "is damaged")
			}
			_, err = file.WriteAt(whole[at:at+1], int64(at))
			require.NoError(t, err)
		}
	}
}

func TestAnUnfinishedCreateBarsServersAndRivalsAndCanBeRunAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	record := layers.Record{Key: 1, Value: []byte("whole")}
	fill := func(write func(layers.WriteChunk) error) (layers.Commit, error) {
		return layers.Commit{Put: []layers.Record{record}}, write(layers.WriteChunk{File: 1, Last: true})
	}
	err := Create(dir, func(write func(layers.WriteChunk) error) (layers.Commit, error) {
		require.NoError(t, write(layers.WriteChunk{File: 7, Data: make([]byte, layers.MaxChunk)}))
		require.ErrorIs(t, Create(dir, fill), errLocked)
		return layers.Commit{}, errors.New("interrupted")
	})
	require.ErrorContains(t, err, "interrupted")
	_, err = look(t, dir)
	require.ErrorIs(t, err, errUnfinished)
	require.NoError(t, Create(dir, fill))
	require.ErrorIs(t, Create(dir, fill), errOccupied)
	m, err := look(t, dir)
	require.NoError(t, err)
	assert.Equal(t, layers.Mounted{
		Place:   "the directory " + dir,
		Records: []layers.Record{record},
		Files:   []layers.File{{Number: 1, Chunks: 1}},
	}, m)
}

func TestANewerFormatAndASecondProcessAreRefusedUntouched(t *testing.T) {
	dir, _, _ := history(t, 1)
	path := filepath.Join(dir, tableName)
	db, err := openBolt(path, false)
	require.NoError(t, err)
	raiseFormat := func(tx *bbolt.Tx) error { return putNumber(tx.Bucket(metaBucket), formatKey, format+1) }
	require.NoError(t, db.Update(raiseFormat))
	before := read(t, path)
	_, err = look(t, dir)
	require.ErrorIs(t, err, errLocked)
	require.NoError(t, db.Close())
	_, err = look(t, dir)
	require.ErrorContains(t, err, "it has format 2, and this program reads up to 1")
	assert.Equal(t, before, read(t, path))
}

func TestFilesComeBackAsFarAsTheyAreIntact(t *testing.T) {
	dir := t.TempDir()
	u, _, err := mount(t, dir)
	require.NoError(t, err)
	r := rand.New(rand.NewPCG(5, 6))
	chunks := [][]byte{noise(r, layers.MaxChunk), noise(r, layers.MaxChunk), {}}
	for file := range uint64(4) {
		for i, data := range chunks {
			must(u, layers.WriteChunk{File: 9 + file, Index: uint64(i), Data: data, Last: i == 2})
		}
	}
	require.NoError(t, u.port.Post(t.Context(), func() { stack.Down(u.port, layers.RemoveFile{File: 12}) }))
	for i, data := range chunks {
		assert.Equal(t, data, must(u, layers.ReadChunk{File: 9, Index: uint64(i)}))
	}
	f := files{dir: dir}
	data := read(t, f.path(10))
	data[layers.MaxChunk+100] ^= 1
	require.NoError(t, os.WriteFile(f.path(10), data, 0o600))
	require.NoError(t, os.WriteFile(f.path(11), read(t, f.path(9)), 0o600))
	_, err = ask(u, layers.ReadChunk{File: 10, Index: 1})
	require.ErrorContains(t, err, "is damaged: chunk 1 of snapshot-10")

	m, err := look(t, dir)
	require.NoError(t, err)
	assert.Equal(t, []layers.File{{Number: 9, Chunks: 3}, {Number: 10, Chunks: 1}, {Number: 11}}, m.Files)
	require.NoError(t, os.Remove(filepath.Join(dir, tableName)))
	_, err = look(t, dir)
	assert.ErrorContains(t, err, "has snapshots but no log.db")
}
