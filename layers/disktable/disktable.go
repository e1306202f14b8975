// Package disktable keeps a partitioned store's records on disk, in Pebble. It provides
// the table that package repair needs, and serves only kvserver.
//
// Jobs run on a goroutine of the layer's own, and those that have gathered are committed
// together. The directory is not touched before the first job.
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

	// These are shared with the worker, the goroutine that runs the jobs.
	mu       sync.Mutex
	waiting  []shard.Job
	wake     chan struct{}
	progress atomic.Uint64 // counts the jobs that have run, and the records that they have scanned
	size     atomic.Uint64 // of the files

	// broken ends, with the cause, when the disk fails. The worker may then never return.
	broken context.Context
	fail   context.CancelCauseFunc

	// These belong to the stack's goroutine.
	unanswered     int // jobs for which no Done has gone up yet
	watchdog       *stack.Timer
	lastProgress   uint64 // progress, as the watchdog last saw it
	stalledSeconds int    // for how long jobs have waited with no progress
	commits        *stack.Histogram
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
	l.commits = p.NewHistogram("table_commit_seconds",
		"How long the jobs of one commit take, with its sync if they wait for that.")
	p.Gauge("table_bytes", "What the records take up.", func() float64 { return float64(l.size.Load()) })
	p.Bound("jobs", maxJobs, func() int { return l.unanswered })
	stack.OnDown(p, l.onJob)
	l.watchdog = p.NewTimer(l.watch)
	p.OnStart(l.start)
	return nil
}

// start starts the worker. A second goroutine reports a failure of the disk, because the worker may
// be stuck in it.
func (l *layer) start() error {
	l.broken, l.fail = context.WithCancelCause(context.Background())
	l.watchdog.Every(time.Second)
	workerDone := make(chan struct{})
	go func() {
		defer close(workerDone)
		if err := l.work(); err != nil {
			l.fail(err)
		}
	}()
	reporterDone := make(chan struct{})
	go func() {
		defer close(reporterDone)
		select {
		case <-l.broken.Done():
			_ = l.port.Post(context.Background(), l.reportFailure) // fails only once the stack stops
		case <-l.port.Stopping():
		}
	}()
	l.port.OnStop(func() {
		<-reporterDone
		select {
		case <-workerDone:
		case <-l.broken.Done():
		}
	})
	return nil
}

func (l *layer) reportFailure() { l.port.Fail(explain(l.cfg.Dir, context.Cause(l.broken))) }

func (l *layer) onJob(j shard.Job) {
	l.unanswered++
	if l.unanswered > maxJobs {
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
	progress := l.progress.Load()
	if l.unanswered == 0 || progress != l.lastProgress {
		l.lastProgress = progress
		l.stalledSeconds = 0
		return
	}
	l.stalledSeconds++
	if l.stalledSeconds >= stuckAfter {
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

// work opens the table when the first job comes, and runs jobs until the stack stops.
func (l *layer) work() (err error) {
	defer recoverInto(&err)
	jobs := l.take()
	if jobs == nil {
		return nil
	}
	t, err := l.open()
	if err != nil {
		return err
	}
	for jobs != nil {
		for len(jobs) > 0 && l.port.Err() == nil {
			done := l.runBatch(t, jobs)
			jobs = jobs[done:]
		}
		jobs = l.take()
	}
	return t.close()
}

// runBatch runs as many of the jobs as fit in one commit, and at least one. It commits them, has
// them answered, and returns their number.
func (l *layer) runBatch(t *table, jobs []shard.Job) int {
	began := time.Now()
	done := 0
	for {
		jobs[done].Do(t)
		jobs[done] = shard.Job{} // so that its data can be collected
		done++
		l.progress.Add(1)
		if done == len(jobs) || t.batch.Len() >= maxBatch || time.Since(began) >= maxBatchTime {
			break
		}
	}
	t.commit()
	took := time.Since(began)
	_ = l.port.Post(context.Background(), func() { // fails only once the stack stops
		l.commits.Observe(took)
		l.unanswered -= done
		for range done {
			stack.Up(l.port, shard.Done{})
		}
	})
	return done
}
