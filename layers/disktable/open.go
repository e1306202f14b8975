package disktable

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/pilha-go/pilha/internal/descriptors"
	"github.com/pilha-go/pilha/internal/durably"
)

const (
	// format is the version of the records, which docs/storage.md describes.
	format = 1
	// pebbleFormat is named, so that a newer Pebble does not change the files unasked. From
	// this one on, damage within the write-ahead log is told from a torn end, except in its last
	// block of 32 KiB.
	pebbleFormat = pebble.FormatValueSeparation

	// The cache takes a quarter of the process's memory limit, within these bounds. The memtables count
	// against it, and each has 1/memTableShare of it.
	leastCache    = 8 << 20
	cacheSize     = 256 << 20
	memTableShare = 8
)

// open opens the store, and starts its background work.
func (l *layer) open() (*table, error) {
	if err := durably.MakeDir(l.cfg.Dir); err != nil {
		return nil, err
	}
	if err := checkManifest(l.cfg.Dir); err != nil {
		return nil, err
	}
	db, err := l.openPebble()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(l.broken)
	t := &table{
		cfg:      l.cfg,
		progress: &l.progress,
		size:     &l.size,
		fail:     l.fail,
		db:       db,
		batch:    db.NewIndexedBatch(),
		written:  make(chan struct{}, 1),
		stop:     stop,
	}
	t.runInBackground(ctx, t.syncer)
	t.runInBackground(ctx, t.reclaimer)
	return t, nil
}

// openPebble opens Pebble and checks the format of the records. It opens a new store twice,
// because Pebble writes the first log of one in its older format.
func (l *layer) openPebble() (*pebble.DB, error) {
	for {
		db, err := pebble.Open(l.cfg.Dir, l.options())
		if err != nil {
			return nil, err
		}
		fresh, err := checkFormat(db)
		if err == nil && !fresh {
			return db, nil
		}
		err = errors.Join(err, db.Close())
		if err != nil {
			return nil, err
		}
	}
}

func (l *layer) options() *pebble.Options {
	memoryLimit := debug.SetMemoryLimit(-1) // a negative argument only reads it
	cache := min(cacheSize, max(memoryLimit/4, leastCache))
	o := &pebble.Options{
		FS:                          l.fs,
		Logger:                      logger{l},
		FormatMajorVersion:          pebbleFormat,
		CacheSize:                   cache,
		MemTableSize:                uint64(cache / memTableShare),
		MaxOpenFiles:                descriptors.Divide().Tables,
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       24,
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { // which Pebble would retry for ever
				if !errors.Is(err, context.Canceled) && !errors.Is(err, pebble.ErrCancelledCompaction) {
					l.fail(err)
				}
			},
			DataCorruption: func(info pebble.DataCorruptionInfo) { l.fail(damage(info.Details.Error())) },
		},
	}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // the other levels inherit it
	return o
}

// checkFormat checks the stored format. A store that has none is fresh, and is given this one.
func checkFormat(db *pebble.DB) (fresh bool, err error) {
	version, closer, err := db.Get(formatKey)
	if errors.Is(err, pebble.ErrNotFound) {
		return true, db.Set(formatKey, []byte{format}, pebble.Sync)
	}
	if err != nil {
		return false, err
	}
	if len(version) != 1 {
		err = damage("its format cannot be read")
	} else if version[0] != format {
		err = fmt.Errorf("it has format %d, and this program reads up to %d; "+
			"run the version that wrote it, or a later one", version[0], format)
	}
	return false, errors.Join(err, closer.Close())
}

// close flushes the write-ahead log into tables, because damage in that log could pass for a torn
// end.
func (t *table) close() error {
	t.sync()
	t.stop()
	t.background.Wait()
	return errors.Join(t.batch.Close(), t.db.Flush(), t.db.Close())
}

// A logger passes Pebble's messages to the layer.
type logger struct{ *layer }

func (l logger) Infof(format string, args ...any) {
	l.port.Log().Debug("pebble", "says", fmt.Sprintf(format, args...))
}

func (l logger) Errorf(format string, args ...any) {
	l.port.Log().Warn("pebble", "says", fmt.Sprintf(format, args...))
}

// Fatalf must not return, and a library must not exit. It may be called with Pebble's locks
// held, so the goroutine stays where it is.
func (l logger) Fatalf(format string, args ...any) {
	l.fail(fmt.Errorf(format, args...))
	select {}
}
