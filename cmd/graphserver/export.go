package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/graphserver/internal/graphcsv"
	"github.com/pilha-go/pilha/cmd/internal/backup"
	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/disk"
)

// exportCSV is the export tool. It writes the graph as it is at one point of the order. It reads a backup,
// which unlike a transaction may take any time. The files appear only once both are whole.
func (f *flags) exportCSV(ctx context.Context) error {
	if err := f.export(ctx); err != nil {
		return fmt.Errorf("nothing was exported: %w", cmp.Or(context.Cause(ctx), err))
	}
	return nil
}

func (f *flags) export(ctx context.Context) error {
	paths, err := targets(f.Files)
	if err != nil {
		return err
	}
	nodes, err := createBeside(paths[0])
	if err != nil {
		return err
	}
	defer discard(nodes)
	edges, err := createBeside(paths[1])
	if err != nil {
		return err
	}
	defer discard(edges)
	spool, err := createBeside(paths[0]) // a copy of the backup, which is read twice
	if err != nil {
		return err
	}
	defer discard(spool)
	source, err := f.OpenBackup(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()

	var read, written atomic.Int64
	stop := showProgress(func() string {
		return fmt.Sprintf("read %d nodes and edges, written %d", read.Load(), written.Load())
	})
	defer stop()

	// The first pass finds the columns.
	var w graphcsv.Writer
	err = eachItem(io.TeeReader(source, spool), func(it *graph.Item) error {
		w.Survey(it)
		read.Add(1)
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		return err
	}

	// The second pass writes the rows.
	w.Begin(nodes, edges)
	err = eachItem(spool, func(it *graph.Item) error {
		written.Add(1)
		return cmp.Or(w.Write(it), context.Cause(ctx))
	})
	if err != nil {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if err := publish([]*os.File{nodes, edges}, paths); err != nil {
		return err
	}
	stop()
	say("Exported %d nodes and %d edges.", w.Nodes, w.Edges)
	return nil
}

// createBeside creates a temporary file in the directory of path.
func createBeside(path string) (*os.File, error) {
	return os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-*")
}

// discard closes a temporary file, and removes it unless it has been renamed.
func discard(temp *os.File) {
	_ = temp.Close()
	_ = os.Remove(temp.Name())
}

// publish syncs all of the temporary files, and then gives each its path.
func publish(temps []*os.File, paths []string) error {
	for _, temp := range temps {
		if err := temp.Sync(); err != nil {
			return err
		}
	}
	for i, path := range paths {
		if err := os.Rename(temps[i].Name(), path); err != nil {
			return err
		}
		if err := durably.SyncDir(filepath.Dir(path)); err != nil {
			return err
		}
	}
	return nil
}

// targets returns the absolute paths of the files to write. It follows links, and
// refuses what an export must not replace.
func targets(files []string) ([]string, error) {
	var paths []string
	for _, path := range files {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
		info, err := os.Lstat(path)
		isSpecial := err == nil && !info.Mode().IsRegular()
		if path == "-" || isSpecial || disk.Holds(filepath.Dir(path)) {
			return nil, fmt.Errorf("%s is not a plain file, or is in a data directory; name another", path)
		}
		if isBackup(path) {
			return nil, fmt.Errorf("%s is a backup; name another file", path)
		}
		path, err = filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		paths = append(paths, path)
	}
	if paths[0] == paths[1] {
		return nil, errors.New("the nodes and the edges need a file each")
	}
	return paths, nil
}

func isBackup(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	_, err = backup.NewReader(file)
	return err == nil
}

// eachItem calls fn with each node and edge in a backup.
func eachItem(file io.Reader, fn func(*graph.Item) error) error {
	r, err := backup.NewReader(bufio.NewReaderSize(file, 256<<10))
	if err != nil {
		return err
	}
	if r.App != name {
		return fmt.Errorf("that server is a %.40q, not a %s", r.App, name)
	}
	if err := certify.SkipHistory(r); err != nil {
		return err
	}
	return graph.ReadSnapshot(r, fn)
}
