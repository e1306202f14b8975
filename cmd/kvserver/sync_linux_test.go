package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/stack"
)

// A writer stands in for the layers above the table.
type writer struct {
	stack *stack.Stack
	port  *stack.Port
	done  chan struct{}
}

func (w *writer) Attach(p *stack.Port) error {
	w.port = p
	stack.OnUp(p, func(shard.Done) { w.done <- struct{}{} })
	return nil
}

// write returns nil once the table has acknowledged a change, or else why the stack has stopped.
func (w *writer) write(t *testing.T) error {
	job := shard.Job{Do: func(table shard.Table) { table.SetNote([]byte("note")) }}
	require.NoError(t, w.port.Post(t.Context(), func() { stack.Down(w.port, job) }))
	select {
	case <-w.done:
		return nil
	case <-w.stack.Done():
		return w.stack.Err()
	}
}

// startTable starts only the table of the stack that a command line declares.
func startTable(t *testing.T, args ...string) *writer {
	original := os.Args
	defer func() { os.Args = original }()
	os.Args = append([]string{name}, args...)
	var f flags
	server.Parse(&f, server.Usage{Name: name, Tools: tools})
	declared, _ := f.declare(server.Config{Durable: true, Disk: disk.Config{Dir: string(f.Data)}})
	table := declared[0] // it belongs at the very bottom

	w := &writer{done: make(chan struct{}, 1)}
	var err error
	w.stack, err = stack.New(table, w)
	require.NoError(t, err)
	require.NoError(t, w.stack.Start())
	t.Cleanup(func() { _ = w.stack.Close() })
	return w
}

func TestWithTheSyncFlagAWriteIsNotAcknowledgedUnlessItIsSynced(t *testing.T) {
	// If the flag were ignored, a background sync could by chance fail before the write is
	// acknowledged, which looks the same. So the test is repeated.
	for range 3 {
		dir := t.TempDir()
		w := startTable(t, "--data", dir, "--sync")
		require.NoError(t, w.write(t))
		disktest.FailSyncs(t, filepath.Join(dir, "keys"), "*.log")
		require.ErrorContains(t, w.write(t), disktest.ErrSync.Error())
	}
}
