package disktable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/pilha-go/pilha/internal/descriptors"
	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers"
)

const (
	// format is the version of the records, which docs/storage.md describes.
	format = 1
	// pebbleFormat is named, so that a newer Pebble does not change the files unasked. From
	// this one on, damage within the write-ahead log is told from a torn end, except in its last
	// block of 32 KiB.
	pebbleFormat = pebble.FormatValueSeparation

	// The cache takes a quarter of the process's memory limit, within these bounds. The memtables count
	// against it, and each has that share of it.
	leastCache    = 8 << 20
	cacheSize     = 256 << 20
	memTableShare = 8

	// All is compacted when the values that were replaced or deleted since the last time
	// are half of the files, and at least leastWaste. Pebble alone would leave them there for
	// as long as nothing is written.
	leastWaste   = 16 << 20
	reclaimEvery = time.Second
	// Pebble runs one compaction at a time, and stops writes once too much waits for one. So
	// that is done in slices of about this many bytes.
	reclaimSlice = 256 << 20
)

func (l *layer) open() (*table, error) {
	if err := durably.MakeDir(l.cfg.Dir); err != nil {
		return nil, err
	}
	if err := checkManifest(l.cfg.Dir); err != nil {
		return nil, err
	}
	t := &table{layer: l, written: make(chan struct{}, 1)}
	// A new store is opened twice: its first log is still in the older format.
	for fresh := true; fresh; {
		var err error
		if t.db, err = pebble.Open(l.cfg.Dir, l.options()); err != nil {
			return nil, err
		}
		if fresh, err = checkFormat(t.db); err != nil || fresh {
			if err = errors.Join(err, t.db.Close()); err != nil {
				return nil, err
			}
		}
	}
	t.batch = t.db.NewIndexedBatch()
	ctx, stop := context.WithCancel(l.broken)
	t.stop = stop
	for _, chore := range []func(context.Context){t.syncer, t.reclaimer} {
		t.chores.Go(func() {
			var err error
			defer func() {
				if err != nil {
					l.fail(err)
				}
			}()
			defer caught(&err)
			chore(ctx)
		})
	}
	return t, nil
}

func (l *layer) options() *pebble.Options {
	cache := min(cacheSize, max(debug.SetMemoryLimit(-1)/4, leastCache))
	o := &pebble.Options{
		FormatMajorVersion: pebbleFormat, CacheSize: cache, MemTableSize: uint64(cache / memTableShare), Logger: logger{l},
		MaxOpenFiles:                descriptors.Divide().Tables,
		MemTableStopWritesThreshold: 4, L0StopWritesThreshold: 24, FS: l.fs,
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { // which Pebble would retry for ever
				if !errors.Is(err, context.Canceled) && !errors.Is(err, pebble.ErrCancelledCompaction) {
					l.fail(err)
				}
			},
			DataCorruption: func(info pebble.DataCorruptionInfo) { l.fail(damage(info.Details.Error())) },
		},
	}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // and so all levels
	return o
}

func checkFormat(db *pebble.DB) (fresh bool, err error) {
	version, closer, err := db.Get(formatKey)
	if errors.Is(err, pebble.ErrNotFound) {
		return true, db.Set(formatKey, []byte{format}, pebble.Sync)
	} else if err != nil {
		return false, err
	}
	if len(version) != 1 {
		err = damage("its format cannot be read")
	} else if version[0] != format {
		err = fmt.Errorf("it has format %d, and this program reads up to %d; run the version that wrote it, or a later one", version[0], format)
	}
	return false, errors.Join(err, closer.Close())
}

func (t *table) syncer(ctx context.Context) {
	for {
		select {
		case <-t.written:
		case <-ctx.Done():
			return
		}
		t.sync()
		time.Sleep(syncEvery)
	}
}

func (t *table) reclaimer(ctx context.Context) {
	for ctx.Err() == nil {
		m := t.db.Metrics()
		t.size.Store(m.DiskSpaceUsage())
		if waste := t.waste.Load(); waste >= leastWaste && 2*waste >= uint64(m.Total().TablesSize) {
			t.waste.Add(-waste)
			if err := t.compact(ctx, 1+uint64(m.Total().TablesSize)/reclaimSlice); ctx.Err() == nil {
				must(err)
			}
		}
		select {
		case <-time.After(reclaimEvery):
		case <-ctx.Done():
		}
	}
}

// compact compacts everything, one range of hashes after another.
func (t *table) compact(ctx context.Context, slices uint64) error {
	from := []byte{0}
	for _, space := range []byte{headSpace, valueSpace} {
		for i := uint64(1); i < slices; i++ {
			to := be.AppendUint64([]byte{space}, i*(math.MaxUint64/slices))
			if err := cmp.Or(t.db.Compact(ctx, from, to, false), ctx.Err()); err != nil {
				return err
			}
			from = to
		}
	}
	return t.db.Compact(ctx, from, []byte{0xff}, false)
}

// close leaves nothing in the write-ahead log alone, where damage could pass for a torn end.
func (t *table) close() error {
	t.sync()
	t.stop()
	t.chores.Wait()
	return errors.Join(t.batch.Close(), t.db.Flush(), t.db.Close())
}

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

// A failure carries an error out of a job, whose table returns none.
type failure struct{ error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// caught turns a panic into an error. Pebble panics after a failed write, too.
func caught(err *error) {
	switch v := recover().(type) {
	case nil:
	case failure:
		*err = v.error
	default:
		if cause, ok := v.(error); ok && errors.As(cause, new(syscall.Errno)) {
			*err = cause
		} else {
			*err = fmt.Errorf("panic: %v\n%s", v, debug.Stack())
		}
	}
}

type damage string

func (d damage) Error() string { return string(d) }

func explain(dir string, err error) error {
	// Pebble does not mark a table that is missing, or has the wrong size.
	lost := strings.Contains(err.Error(), "unknown to the objstorage provider") || strings.Contains(err.Error(), "object size mismatch")
	if lost || pebble.IsCorruptionError(err) || errors.As(err, new(damage)) {
		return &layers.DamagedError{Place: dir, Detail: err.Error()}
	}
	return fmt.Errorf("%s: %w", dir, err)
}
