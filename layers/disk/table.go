package disk

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"

	"github.com/pilha-go/pilha/layers"
)

const (
	tableName = "log.db"
	// lockWait outlasts the end of a process that has just been killed.
	lockWait = time.Second
	// growBy is the step in which the file grows. It never shrinks.
	growBy = 1 << 20
)

var (
	recordsBucket = []byte("records")
	metaBucket    = []byte("meta")
	formatKey     = []byte("format")
	sumKey        = []byte("sum")

	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A table holds the records. Bbolt checksums only its two meta pages, so each value
// here ends with a checksum of key and value; and the sum of those is stored too,
// which shows a record that has vanished or an old one that has come back.
type table struct {
	db  *bbolt.DB
	sum uint64
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// seal returns a value with its checksum appended.
func seal(key, value []byte) []byte {
	return be.AppendUint32(append(make([]byte, 0, len(value)+4), value...), checksum(key, value))
}

// unseal undoes seal. It reports false if the checksum does not match.
func unseal(key, sealed []byte) (value []byte, ok bool) {
	n := len(sealed) - 4
	if n < 0 || be.Uint32(sealed[n:]) != checksum(key, sealed[:n]) {
		return nil, false
	}
	return sealed[:n], true
}

// summand is what a sealed value adds to the table's sum: its checksum, and 2^32 to count the
// record.
func summand(sealed []byte) uint64 { return 1<<32 | uint64(be.Uint32(sealed[len(sealed)-4:])) }

func putNumber(b *bbolt.Bucket, key []byte, n uint64) error {
	return b.Put(key, seal(key, be.AppendUint64(nil, n)))
}

func getNumber(b *bbolt.Bucket, key []byte) (uint64, error) {
	if value, ok := unseal(key, b.Get(key)); ok && len(value) == 8 {
		return be.Uint64(value), nil
	}
	return 0, damage(fmt.Sprintf("%s has lost its %s", tableName, key))
}

func openBolt(path string, readOnly bool) (*bbolt.DB, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout:        lockWait,
		ReadOnly:       readOnly,
		NoFreelistSync: true, // or every commit would write a list of all free pages
		FreelistType:   bbolt.FreelistMapType,
		NoStatistics:   true,
	})
	if err == nil {
		db.AllocSize = growBy
	}
	return db, err
}

// guarded turns bbolt's answer to a damaged page, which is a panic or a fault in
// its mapped memory, into an error.
func guarded(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if v := recover(); v != nil {
			err = damage(fmt.Sprintf("%s has a page that cannot be read (%.200v)", tableName, v))
		}
	}()
	return fn()
}

// commit makes the changes in one transaction. After an error, the table is not
// to be used.
func (t *table) commit(commits ...layers.Commit) error {
	return guarded(func() error {
		return t.db.Update(func(tx *bbolt.Tx) error {
			b := tx.Bucket(recordsBucket)
			b.FillPercent = 1 // keys mostly rise
			for _, c := range commits {
				if err := t.change(b, c); err != nil {
					return err
				}
			}
			return putNumber(tx.Bucket(metaBucket), sumKey, t.sum)
		})
	})
}

func (t *table) change(b *bbolt.Bucket, c layers.Commit) error {
	for _, span := range c.Erase {
		if err := t.erase(b, span); err != nil {
			return err
		}
	}
	for _, r := range c.Put {
		key := be.AppendUint64(nil, r.Key)
		if old := b.Get(key); old != nil {
			t.sum -= summand(old)
		}
		sealed := seal(key, r.Value)
		t.sum += summand(sealed)
		if err := b.Put(key, sealed); err != nil {
			return err
		}
	}
	return nil
}

func (t *table) erase(b *bbolt.Bucket, span layers.Span) error {
	// A cursor that deletes as it goes skips keys, so they are collected first.
	var keys [][]byte
	cursor := b.Cursor()
	first := be.AppendUint64(nil, span.First)
	for k, sealed := cursor.Seek(first); k != nil && be.Uint64(k) <= span.Last; k, sealed = cursor.Next() {
		keys = append(keys, k)
		t.sum -= summand(sealed)
	}
	for _, k := range keys {
		if err := b.Delete(k); err != nil {
			return err
		}
	}
	return nil
}
