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

// A record's key in Pebble is a space, the hash and its name. Its head is stored with a
// small value, and apart from a large one, so that scans and writes need not read that.
const (
	headSpace  = 'h'
	valueSpace = 'v'
	keyPrefix  = 9
	headSize   = 17 // stamp, origin, size, and whether it is live
	maxInline  = 256
)

var (
	formatKey = []byte("format")
	noteKey   = []byte("note")
	be        = binary.BigEndian
)

// A table belongs to the worker, but for what its chores use.
type table struct {
	*layer
	db       *pebble.DB
	batch    *pebble.Batch
	mustSync bool
	key      []byte

	// The last record that was looked up, whose value is usually wanted next.
	lastKey, last []byte

	committed, synced atomic.Uint64 // counts of commits
	written           chan struct{}
	waste             atomic.Uint64
	stop              context.CancelFunc
	chores            sync.WaitGroup
}

func appendKey(buf []byte, space byte, k shard.Key) []byte {
	return append(be.AppendUint64(append(buf, space), k.Hash), k.Name...)
}

func (t *table) keyOf(space byte, k shard.Key) []byte {
	t.key = appendKey(t.key[:0], space, k)
	return t.key
}

func bounds(space byte, s shard.Span) (first, end []byte) {
	if first = appendKey(nil, space, shard.Key{Hash: s.First}); s.Last == math.MaxUint64 {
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
	return shard.Head{Version: shard.Version{Stamp: be.Uint64(data), Origin: be.Uint32(data[8:])}, Size: int(be.Uint32(data[12:])), Live: data[16] == 1}
}

func (*table) Prefetch([]uint64) {}

func (t *table) Head(k shard.Key) shard.Head {
	if data := t.lookUp(k); len(data) > 0 {
		return parseHead(data)
	}
	return shard.Head{}
}

func (t *table) Value(k shard.Key, buf []byte) []byte {
	h, before := t.Head(k), len(buf)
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
	if old.Stamp != 0 && (h.Stamp == 0 || old.Size > maxInline || old.Size > h.Size) {
		t.waste.Add(uint64(len(k.Name) + old.Size))
	}
	if len(value) > maxInline {
		must(t.batch.Set(t.keyOf(valueSpace, k), value, nil))
		value = nil
	} else if old.Size > maxInline {
		must(t.batch.DeleteSized(t.keyOf(valueSpace, k), uint32(old.Size), nil))
	}
	if h.Stamp == 0 {
		must(t.batch.Delete(t.keyOf(headSpace, k), nil))
		return
	}
	t.last = be.AppendUint32(be.AppendUint32(be.AppendUint64(t.last[:0], h.Stamp), h.Origin), uint32(h.Size))
	if t.last = append(append(t.last, 0), value...); h.Live {
		t.last[headSize-1] = 1
	}
	must(t.batch.Set(t.keyOf(headSpace, k), t.last, nil))
}

func (t *table) Scan(s shard.Span, fn func(shard.Key, shard.Head)) {
	first, end := bounds(headSpace, s)
	it, err := t.batch.NewIter(&pebble.IterOptions{LowerBound: first, UpperBound: end})
	must(err)
	for ok := it.First(); ok; ok = it.Next() {
		data, err := it.ValueAndErr()
		if must(err); len(it.Key()) < keyPrefix {
			must(damage("a key is too short"))
		}
		h := parseHead(data)
		if s.First == s.Last {
			t.lastKey, t.last = append(t.lastKey[:0], it.Key()...), append(t.last[:0], data...)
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

func (t *table) commit() {
	wait := t.mustSync || t.cfg.Sync
	if t.mustSync = false; !t.batch.Empty() {
		must(t.batch.Commit(pebble.NoSync))
		must(t.batch.Close())
		t.batch = t.db.NewIndexedBatch()
		if t.committed.Add(1); !wait {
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
		t.synced.Store(committed) // if that sets it back, there is one sync too many
	}
}
