// Package disktable keeps a partitioned store's records on disk, in Pebble. It provides
// the table that package repair needs.
//
// Jobs run on a goroutine of the layer's own, and those that have gathered are committed
// together. The directory is not touched before the first.
package disktable

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

const (
	// syncEvery is the least time between the syncs that nobody waits for.
	syncEvery = 10 * time.Millisecond
	// A commit takes no more jobs once it has this many bytes, or has taken this long.
	maxBatch     = 4 << 20
	maxBatchTime = 10 * time.Millisecond
	// stuckAfter is how many seconds the disk may take over one job.
	stuckAfter = 60
	// maxJobs is far above what the layers above have under way.
	maxJobs = 1 << 20
)

// Config sets up the layer.
type Config struct {
	// Dir is created if need be, and is the layer's alone.
	Dir string
	// Sync has each job wait until its changes would survive a power failure. Without it
	// they are synced in the background: at once if the disk is idle, and otherwise 10 ms
	// after the last sync has ended.
	Sync bool
}

type layer struct {
	cfg  Config
	port *stack.Port
	fs   vfs.FS // nil for the real file system; tests set one that can lose power

	mu       sync.Mutex
	waiting  []shard.Job
	wake     chan struct{}
	progress atomic.Uint64 // counts the jobs that have run, and the records that they have scanned
	size     atomic.Uint64 // of the files

	// broken ends, with the cause, when the disk fails. The worker may then never return.
	broken context.Context
	fail   context.CancelCauseFunc

	// These belong to the stack's goroutine.
	undone, stalled int
	seen            uint64
	commits         *stack.Histogram
}

// New returns the layer. It belongs at the very bottom of a stack, where a disk that hangs
// cannot keep the layers that talk to the group from stopping.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg, wake: make(chan struct{}, 1)} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "disktable", Provides: []stack.Guarantee{shard.Tables}, Local: true}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.cfg.Dir == "" {
		return errors.New("no directory is given")
	}
	l.port = p
	l.commits = p.NewHistogram("table_commit_seconds", "How long the jobs of one commit take, with its sync if they wait for that.")
	p.Gauge("table_bytes", "What the records take up.", func() float64 { return float64(l.size.Load()) })
	p.Bound("jobs", maxJobs, func() int { return l.undone })
	stack.OnDown(p, l.onJob)
	watchdog := p.NewTimer(l.watch)
	p.OnStart(func() error {
		l.broken, l.fail = context.WithCancelCause(context.Background())
		watchdog.Every(time.Second)
		ended, reported := make(chan struct{}), make(chan struct{})
		go func() {
			defer close(ended)
			if err := l.work(); err != nil {
				l.fail(err)
			}
		}()
		go func() {
			defer close(reported)
			select {
			case <-l.broken.Done():
				_ = p.Post(context.Background(), l.report) // fails only once the stack stops
			case <-p.Stopping():
			}
		}()
		p.OnStop(func() {
			<-reported
			select {
			case <-ended:
			case <-l.broken.Done():
			}
		})
		return nil
	})
	return nil
}

func (l *layer) report() { l.port.Fail(explain(l.cfg.Dir, context.Cause(l.broken))) }

func (l *layer) onJob(j shard.Job) {
	if l.undone++; l.undone > maxJobs {
		l.port.Fail(fmt.Errorf("more than %d jobs are waiting for the disk", maxJobs))
		return
	}
	l.mu.Lock()
	l.waiting = append(l.waiting, j)
	l.mu.Unlock()
	signal(l.wake)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// watch stops a server whose disk hangs, so that the others go on without it.
func (l *layer) watch() {
	if progress := l.progress.Load(); l.undone == 0 || progress != l.seen {
		l.stalled, l.seen = 0, progress
	} else if l.stalled++; l.stalled >= stuckAfter {
		l.fail(fmt.Errorf("the disk has done nothing for %d s", stuckAfter))
	}
}

// take waits for jobs. It returns none once the stack stops.
func (l *layer) take() []shard.Job {
	for {
		select {
		case <-l.port.Stopping():
			return nil
		case <-l.wake:
		}
		l.mu.Lock()
		jobs := l.waiting
		l.waiting = nil
		l.mu.Unlock()
		if len(jobs) > 0 {
			return jobs
		}
	}
}

func (l *layer) work() (err error) {
	defer caught(&err)
	jobs := l.take()
	if jobs == nil {
		return nil
	}
	t, err := l.open()
	if err != nil {
		return err
	}
	for ; jobs != nil; jobs = l.take() {
		for len(jobs) > 0 && l.port.Err() == nil {
			began, n := time.Now(), 0
			for ; n == 0 || n < len(jobs) && t.batch.Len() < maxBatch && time.Since(began) < maxBatchTime; n++ {
				jobs[n].Do(t)
				jobs[n] = shard.Job{}
				l.progress.Add(1)
			}
			t.commit()
			took := time.Since(began)
			_ = l.port.Post(context.Background(), func() { // fails only once the stack stops
				l.commits.Observe(took)
				l.undone -= n
				for range n {
					stack.Up(l.port, shard.Done{})
				}
			})
			jobs = jobs[n:]
		}
	}
	return t.close()
}
