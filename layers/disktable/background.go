package disktable

import (
	"cmp"
	"context"
	"math"
	"time"
)

const (
	// The whole store is compacted when the values that were replaced or deleted since the last
	// time are half of the files, and at least leastWaste. Pebble alone would leave them there for
	// as long as nothing is written.
	leastWaste   = 16 << 20
	reclaimEvery = time.Second
	// Pebble runs one compaction at a time, and stops writes once too much waits for one. So
	// the store is compacted in slices of about reclaimSlice bytes.
	reclaimSlice = 256 << 20
)

// runInBackground runs a loop on a goroutine of its own. If the loop panics, the layer fails.
func (t *table) runInBackground(ctx context.Context, loop func(context.Context)) {
	t.background.Go(func() {
		var err error
		defer func() {
			if err != nil {
				t.fail(err)
			}
		}()
		defer recoverInto(&err)
		loop(ctx)
	})
}

// syncer syncs the commits that no job waits for.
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

// reclaimer measures the files, and compacts them when they hold too much waste.
func (t *table) reclaimer(ctx context.Context) {
	for ctx.Err() == nil {
		m := t.db.Metrics()
		t.size.Store(m.DiskSpaceUsage())
		tablesSize := uint64(m.Total().TablesSize)
		waste := t.waste.Load()
		if waste >= leastWaste && 2*waste >= tablesSize {
			t.waste.Add(-waste)
			err := t.compactToLastLevel(ctx, 1+tablesSize/reclaimSlice)
			if ctx.Err() == nil {
				must(err)
			}
		}
		select {
		case <-time.After(reclaimEvery):
		case <-ctx.Done():
		}
	}
}

// compactToLastLevel is compact, repeated if the store has gained a level meanwhile. Pebble goes only as deep
// as the files lay when it began, so a delete could stop short of a value that has moved down since.
func (t *table) compactToLastLevel(ctx context.Context, slices uint64) error {
	for {
		before := t.deepestLevel()
		err := t.compact(ctx, slices)
		if err != nil || t.deepestLevel() <= before {
			return err
		}
	}
}

func (t *table) deepestLevel() (deepest int) {
	for level, m := range t.db.Metrics().Levels {
		if m.TablesCount > 0 {
			deepest = level
		}
	}
	return deepest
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
