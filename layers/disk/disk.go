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

// A job is a request on files. It returns what the stack is then to do.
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
	l.port, l.dir = p, filepath.Clean(l.dir) // as filepath.Join does, or ".." could name two places
	l.syncs = p.NewHistogram("disk_commit_seconds", "How long a transaction takes, with its syncs.")
	p.OnStart(l.start)
	stack.OnDown(p, func(c layers.Commit) {
		size := 0
		for _, r := range c.Put {
			size += len(r.Value)
		}
		l.check(l.commits.put(c, size))
	})
	stack.OnDown(p, func(w layers.WriteChunk) {
		l.check(l.jobs.put(func(f *files) (func(), error) {
			return func() { stack.Up(p, layers.ChunkWritten{}) }, f.write(w)
		}, len(w.Data)))
	})
	stack.OnDown(p, func(r layers.ReadChunk) {
		l.check(l.jobs.put(func(f *files) (func(), error) {
			data, err := f.read(r)
			return func() { stack.Up(p, layers.ChunkRead{Data: data}) }, err
		}, 0))
	})
	stack.OnDown(p, func(r layers.RemoveFile) {
		l.check(l.jobs.put(func(f *files) (func(), error) { return func() {}, f.remove(r.File) }, 0))
	})
	return nil
}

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
		l.port.Log().Warn("the last write is torn, and has been dropped; it cannot have been acknowledged unless the disk is faulty", "place", l.dir)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	l.port.OnStop(func() {
		cancel()
		workers.Wait()
		f.abandon()
		_ = t.db.Close() // every transaction has been synced
	})
	workers.Go(func() { l.report(ctx, l.serveTable(ctx, t)) })
	workers.Go(func() { l.report(ctx, l.serveFiles(ctx, f)) })
	stack.Up(l.port, layers.Mounted{Place: "the directory " + l.dir, Records: records, Files: found})
	return nil
}

func (l *layer) serveTable(ctx context.Context, t *table) error {
	for commits := l.commits.take(ctx); commits != nil; commits = l.commits.take(ctx) {
		began := time.Now()
		if err := t.commit(commits...); err != nil {
			return err
		}
		count, took := len(commits), time.Since(began)
		_ = l.port.Post(ctx, func() { // fails only once the stack stops
			l.syncs.Observe(took)
			for range count {
				stack.Up(l.port, layers.Committed{})
			}
		})
	}
	return nil
}

func (l *layer) serveFiles(ctx context.Context, f *files) error {
	for jobs := l.jobs.take(ctx); jobs != nil; jobs = l.jobs.take(ctx) {
		for _, do := range jobs {
			answer, err := do(f)
			if err != nil {
				return err
			}
			_ = l.port.Post(ctx, answer) // fails only once the stack stops
		}
	}
	return nil
}

func (l *layer) report(ctx context.Context, err error) {
	if err != nil {
		_ = l.port.Post(ctx, func() { l.check(err) }) // fails only once the stack stops
	}
}

func (l *layer) check(err error) {
	if err != nil {
		l.port.Fail(explain(l.dir, err))
	}
}

// damage says what is wrong with stored bytes.
type damage string

func (d damage) Error() string { return string(d) }

// isFull goes by the text, since bbolt does not wrap the errors of a file's growth.
func isFull(err error) bool {
	return slices.ContainsFunc([]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}, func(e syscall.Errno) bool {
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
		return fmt.Errorf("%s is full: %w; make room and start the server again: nothing that it acknowledged is lost", dir, err)
	}
	return fmt.Errorf("%s: %w", dir, err)
}
