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

// exportCSV writes the graph as it is at one point of the order. It reads a backup, which
// unlike a transaction may take any time. The files appear only once both are whole.
func (f *flags) exportCSV(ctx context.Context) (err error) {
	var temps []*os.File // the nodes, the edges, and the backup
	defer func() {
		for _, temp := range temps {
			_, _ = temp.Close(), os.Remove(temp.Name()) // those that have been renamed are gone
		}
		if err != nil {
			err = fmt.Errorf("nothing was exported: %w", cmp.Or(context.Cause(ctx), err))
		}
	}()
	paths, err := targets(f.Files)
	for i := 0; i < 3 && err == nil; i++ {
		var temp *os.File
		if temp, err = os.CreateTemp(filepath.Dir(paths[i%2]), filepath.Base(paths[i%2])+".partial-*"); err == nil {
			temps = append(temps, temp)
		}
	}
	if err != nil {
		return err
	}
	source, err := f.OpenBackup(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()

	var read, written atomic.Int64
	stop := showProgress(func() string { return fmt.Sprintf("read %d nodes and edges, written %d", read.Load(), written.Load()) })
	defer stop()
	var w graphcsv.Writer
	err = eachItem(io.TeeReader(source, temps[2]), func(it *graph.Item) error { w.Survey(it); read.Add(1); return nil })
	if err == nil {
		_, err = temps[2].Seek(0, io.SeekStart)
	}
	if err != nil {
		return err
	}
	w.Begin(temps[0], temps[1])
	err = eachItem(temps[2], func(it *graph.Item) error { written.Add(1); return cmp.Or(w.Write(it), context.Cause(ctx)) })
	if err = cmp.Or(err, w.Flush(), temps[0].Sync(), temps[1].Sync()); err != nil {
		return err
	}
	for i, path := range paths {
		if err := os.Rename(temps[i].Name(), path); err != nil {
			return err
		}
		if err := durably.SyncDir(filepath.Dir(path)); err != nil {
			return err
		}
	}
	stop()
	say("Exported %d nodes and %d edges.", w.Nodes, w.Edges)
	return nil
}

// targets follows links, and refuses what an export must not replace.
func targets(files []string) (paths []string, err error) {
	for _, path := range files {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
		if info, err := os.Lstat(path); path == "-" || err == nil && !info.Mode().IsRegular() || disk.Holds(filepath.Dir(path)) {
			return nil, fmt.Errorf("%s is not a plain file, or is in a data directory; name another", path)
		}
		if isBackup(path) {
			return nil, fmt.Errorf("%s is a backup; name another file", path)
		}
		if path, err = filepath.Abs(path); err != nil {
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
