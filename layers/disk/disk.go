// Package disk is stable storage in a directory: a table in bbolt, and plain
// files beside it.
//
// It needs nothing, and provides [layers.Storage]. Everything that it stores has
// a checksum, and all are verified before the stack starts. Two goroutines do
// the writing, one for the table and one for the files, so the stack never waits
// for the disk, nor a commit for a large file. Commits that wait together share
// one transaction.
//
// A write that fails stops the stack: after a failed sync nobody knows what the
// disk holds, and to the group it is one more crash.
package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// format is the version of the directory's layout, which docs/storage.md describes.
const format = 1

// Config sets up the layer.
type Config struct {
	// Dir is the directory, which is created if need be. One process at a time
	// can use it.
	Dir string
}

type layer struct {
	dir     string
	port    *stack.Port
	syncs   *stack.Histogram
	commits *mailbox[layers.Commit]
	jobs    *mailbox[job]
}

// A job is a request on files. If it succeeds, its answer runs as a handler of the layer.
type job func(*files) (answer func(), err error)

// New returns the layer. It opens the directory when the stack starts.
func New(cfg Config) stack.Layer {
	return &layer{dir: cfg.Dir, commits: newMailbox[layers.Commit](), jobs: newMailbox[job]()}
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "disk", Provides: []stack.Guarantee{layers.Storage}, Local: true}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.dir == "" {
		return errors.New("no directory is given")
	}
	l.port = p
	l.dir = filepath.Clean(l.dir) // as filepath.Join does, or ".." could name two places
	l.syncs = p.NewHistogram("disk_commit_seconds", "How long a transaction takes, with its syncs.")
	p.OnStart(l.start)
	stack.OnDown(p, l.onCommit)
	stack.OnDown(p, l.onWriteChunk)
	stack.OnDown(p, l.onReadChunk)
	stack.OnDown(p, l.onRemoveFile)
	return nil
}

func (l *layer) onCommit(c layers.Commit) {
	size := 0
	for _, r := range c.Put {
		size += len(r.Value)
	}
	l.failOn(l.commits.put(c, size))
}

func (l *layer) onWriteChunk(w layers.WriteChunk) {
	l.queueJob(len(w.Data), func(f *files) (answer func(), err error) {
		err = f.write(w)
		return func() { stack.Up(l.port, layers.ChunkWritten{}) }, err
	})
}

func (l *layer) onReadChunk(r layers.ReadChunk) {
	l.queueJob(0, func(f *files) (answer func(), err error) {
		data, err := f.read(r)
		return func() { stack.Up(l.port, layers.ChunkRead{Data: data}) }, err
	})
}

func (l *layer) onRemoveFile(r layers.RemoveFile) {
	l.queueJob(0, func(f *files) (answer func(), err error) {
		return func() {}, f.remove(r.File)
	})
}

// queueJob hands a job that holds size bytes to the goroutine of the files.
func (l *layer) queueJob(size int, j job) { l.failOn(l.jobs.put(j, size)) }

// start verifies the directory, starts the two goroutines, and sends up what is stored.
func (l *layer) start() error {
	t, records, err := openTable(l.dir)
	if err != nil {
		return explain(l.dir, err)
	}
	f := &files{dir: l.dir}
	found, err := f.list()
	if err != nil {
		return explain(l.dir, errors.Join(err, t.db.Close()))
	}
	if tornMeta(t.db) {
		l.port.Log().Warn("the last write is torn, and has been dropped; "+
			"it cannot have been acknowledged unless the disk is faulty", "place", l.dir)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	l.port.OnStop(func() {
		cancel()
		workers.Wait()
		f.abandon()
		_ = t.db.Close() // every transaction has been synced
	})
	workers.Go(func() { l.postFailure(ctx, l.serveTable(ctx, t)) })
	workers.Go(func() { l.postFailure(ctx, l.serveFiles(ctx, f)) })
	stack.Up(l.port, layers.Mounted{Place: "the directory " + l.dir, Records: records, Files: found})
	return nil
}

func (l *layer) serveTable(ctx context.Context, t *table) error {
	for {
		commits := l.commits.take(ctx)
		if commits == nil {
			return nil
		}
		began := time.Now()
		if err := t.commit(commits...); err != nil {
			return err
		}
		took := time.Since(began)
		count := len(commits)
		_ = l.port.Post(ctx, func() { // fails only once the stack stops
			l.syncs.Observe(took)
			for range count {
				stack.Up(l.port, layers.Committed{})
			}
		})
	}
}

func (l *layer) serveFiles(ctx context.Context, f *files) error {
	for {
		jobs := l.jobs.take(ctx)
		if jobs == nil {
			return nil
		}
		for _, do := range jobs {
			answer, err := do(f)
			if err != nil {
				return err
			}
			_ = l.port.Post(ctx, answer) // fails only once the stack stops
		}
	}
}

// postFailure is failOn for the two goroutines.
func (l *layer) postFailure(ctx context.Context, err error) {
	if err != nil {
		_ = l.port.Post(ctx, func() { l.failOn(err) }) // fails only once the stack stops
	}
}

// failOn stops the stack if err is not nil.
func (l *layer) failOn(err error) {
	if err != nil {
		l.port.Fail(explain(l.dir, err))
	}
}

// damage says what is wrong with stored bytes.
type damage string

func (d damage) Error() string { return string(d) }

// isFull reports whether err means that there is no room. It also looks at the text, since
// bbolt does not wrap the errors of a file's growth.
func isFull(err error) bool {
	full := []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}
	return slices.ContainsFunc(full, func(e syscall.Errno) bool {
		return strings.HasSuffix(err.Error(), e.Error()) || errors.Is(err, e)
	})
}

// explain adds the place and the remedy to an error.
func explain(dir string, err error) error {
	var d damage
	switch {
	case errors.As(err, &d):
		return &layers.DamagedError{Place: dir, Detail: string(d)}
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%s must be a directory that this user can write: %w", dir, err)
	case isFull(err):
		return fmt.Errorf("%s is full: %w; make room and start the server again: "+
			"nothing that it acknowledged is lost", dir, err)
	}
	return fmt.Errorf("%s: %w", dir, err)
}
