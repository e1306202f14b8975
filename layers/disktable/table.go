package disktable

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/pilha-go/pilha/internal/shard"
)

// A record's key in Pebble is a space (one byte), the hash and its name. A value of up to
// maxInline bytes is stored right after the record's head, in headSpace. A larger one is stored
// in valueSpace, so that scans and writes need not read it.
const (
	headSpace  = 'h'
	valueSpace = 'v'
	keyPrefix  = 9  // the space and the hash
	headSize   = 17 // stamp, origin, size, and whether it is live
	maxInline  = 256
)

var (
	formatKey = []byte("format")
	noteKey   = []byte("note")
	be        = binary.BigEndian
)

// A table is the [shard.Table] that jobs run on. Their changes gather in a batch until commit.
type table struct {
	cfg Config
	db  *pebble.DB

	// Through these the table reports to its layer.
	progress, size *atomic.Uint64
	fail           func(error)

	// These belong to the worker.
	batch    *pebble.Batch
	mustSync bool   // a job in the batch has asked for a sync
	key      []byte // the buffer of keyOf
	// lastKey and last are the head that was last looked up, since its value is usually wanted next.
	lastKey, last []byte

	// These are shared with the background goroutines.
	committed, synced atomic.Uint64 // counts of commits
	written           chan struct{} // there is a commit that no job will sync
	waste             atomic.Uint64 // bytes that were replaced or deleted since the last compaction
	stop              context.CancelFunc
	background        sync.WaitGroup
}

func appendKey(buf []byte, space byte, k shard.Key) []byte {
	return append(be.AppendUint64(append(buf, space), k.Hash), k.Name...)
}

// keyOf returns a record's key in Pebble, which is good until the next call.
func (t *table) keyOf(space byte, k shard.Key) []byte {
	t.key = appendKey(t.key[:0], space, k)
	return t.key
}

func bounds(space byte, s shard.Span) (first, end []byte) {
	first = appendKey(nil, space, shard.Key{Hash: s.First})
	if s.Last == math.MaxUint64 {
		return first, []byte{space + 1}
	}
	return first, appendKey(nil, space, shard.Key{Hash: s.Last + 1})
}

// get appends what a key holds, if anything.
func (t *table) get(key, buf []byte) []byte {
	value, closer, err := t.batch.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return buf
	}
	must(err)
	buf = append(buf, value...)
	must(closer.Close())
	return buf
}

// lookUp returns a record's stored head and inline value, or nothing if there is no such record.
func (t *table) lookUp(k shard.Key) []byte {
	if key := t.keyOf(headSpace, k); !bytes.Equal(key, t.lastKey) {
		t.last = t.get(key, t.last[:0])
		t.lastKey = append(t.lastKey[:0], key...)
	}
	return t.last
}

func parseHead(data []byte) shard.Head {
	if len(data) < headSize {
		must(damage("a record is too short"))
	}
	return shard.Head{
		Version: shard.Version{Stamp: be.Uint64(data), Origin: be.Uint32(data[8:])},
		Size:    int(be.Uint32(data[12:])),
		Live:    data[16] == 1,
	}
}

func appendHead(buf []byte, h shard.Head) []byte {
	buf = be.AppendUint64(buf, h.Stamp)
	buf = be.AppendUint32(buf, h.Origin)
	buf = be.AppendUint32(buf, uint32(h.Size))
	if h.Live {
		return append(buf, 1)
	}
	return append(buf, 0)
}

func (*table) Prefetch([]uint64) {}

func (t *table) Head(k shard.Key) shard.Head {
	if data := t.lookUp(k); len(data) > 0 {
		return parseHead(data)
	}
	return shard.Head{}
}

func (t *table) Value(k shard.Key, buf []byte) []byte {
	h := t.Head(k)
	before := len(buf)
	if h.Size > maxInline {
		buf = t.get(t.keyOf(valueSpace, k), buf)
	} else if h.Stamp != 0 {
		buf = append(buf, t.last[headSize:]...)
	}
	if len(buf)-before != h.Size {
		must(damage("a value is missing, or has the wrong length"))
	}
	return buf
}

func (t *table) Put(k shard.Key, old, h shard.Head, value []byte) {
	t.lastKey = t.lastKey[:0]
	existed, removed := old.Stamp != 0, h.Stamp == 0
	leavesWaste := removed || old.Size > maxInline || old.Size > h.Size
	if existed && leavesWaste {
		t.waste.Add(uint64(len(k.Name) + old.Size))
	}
	if len(value) > maxInline {
		must(t.batch.Set(t.keyOf(valueSpace, k), value, nil))
		value = nil
	} else if old.Size > maxInline {
		must(t.batch.DeleteSized(t.keyOf(valueSpace, k), uint32(old.Size), nil))
	}
	if removed {
		must(t.batch.Delete(t.keyOf(headSpace, k), nil))
		return
	}
	t.last = appendHead(t.last[:0], h)
	t.last = append(t.last, value...)
	must(t.batch.Set(t.keyOf(headSpace, k), t.last, nil))
}

func (t *table) Scan(s shard.Span, fn func(shard.Key, shard.Head)) {
	first, end := bounds(headSpace, s)
	it, err := t.batch.NewIter(&pebble.IterOptions{LowerBound: first, UpperBound: end})
	must(err)
	for ok := it.First(); ok; ok = it.Next() {
		data, err := it.ValueAndErr()
		must(err)
		if len(it.Key()) < keyPrefix {
			must(damage("a key is too short"))
		}
		h := parseHead(data)
		if s.First == s.Last {
			t.lastKey = append(t.lastKey[:0], it.Key()...)
			t.last = append(t.last[:0], data...)
		}
		t.progress.Add(1)
		fn(shard.Key{Hash: be.Uint64(it.Key()[1:]), Name: it.Key()[keyPrefix:]}, h)
	}
	must(it.Close())
}

func (t *table) Clear(s shard.Span) {
	t.lastKey = t.lastKey[:0]
	for _, space := range []byte{headSpace, valueSpace} {
		first, end := bounds(space, s)
		size, err := t.db.EstimateDiskUsage(first, end)
		must(err)
		t.waste.Add(size)
		must(t.batch.DeleteRange(first, end, nil))
	}
}

func (t *table) Note() []byte { return t.get(noteKey, nil) }

func (t *table) SetNote(note []byte) { must(t.batch.Set(noteKey, note, nil)) }

func (t *table) Sync() { t.mustSync = true }

// commit writes the batch. It waits for a sync if a job or the Config asks for that.
func (t *table) commit() {
	wait := t.mustSync || t.cfg.Sync
	t.mustSync = false
	if !t.batch.Empty() {
		must(t.batch.Commit(pebble.NoSync))
		must(t.batch.Close())
		t.batch = t.db.NewIndexedBatch()
		t.committed.Add(1)
		if !wait {
			signal(t.written)
		}
	}
	if wait {
		t.sync()
	}
}

func (t *table) sync() {
	if committed := t.committed.Load(); t.synced.Load() < committed {
		must(t.db.LogData(nil, pebble.Sync))
		t.synced.Store(committed) // a concurrent sync may be set back by this, which costs one more sync
	}
}
