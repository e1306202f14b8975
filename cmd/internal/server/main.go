package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/pilha-go/pilha/cmd/internal/backup"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Exit statuses.
const (
	exitOK      = 0
	exitFailure = 1 // or a script had an ERR reply
	exitUsage   = 2
	exitRefused = 3
)

const noBackups = "this kind of group has no backups, as only one with views and --data could be restored from them"

var errNoBackups = errors.New("syntax: " + noBackups)

var errScriptFailed = errors.New("a command of the script failed")

// Main runs the server until it is told to stop, and returns its exit status.
func Main(app App, flags Flags) int {
	limitMemory()
	paceCollector()
	stderr := newOutput(os.Stderr)
	defer stderr.flush()
	needsBackups := flags.Command == "backup" || flags.Command == "restore"
	if needsBackups && app.Viewless && app.Tool == nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", app.Name, noBackups)
		return exitUsage
	}
	err := runCommand(app, flags, stderr)
	if err == nil {
		return exitOK
	}
	if !errors.Is(err, errScriptFailed) {
		flags.reportFailure(app, err, stderr)
	}
	if errors.As(err, new(*view.RefusedError)) {
		return exitRefused
	}
	return exitFailure
}

// runCommand runs the tool that the command line names, or else the server.
func runCommand(app App, flags Flags, stderr *output) error {
	switch {
	case app.Tool != nil:
		return untilSignal(app.Tool)
	case flags.Command == "keygen":
		return keygen()
	case flags.Command == "status":
		return untilSignal(func(ctx context.Context) error { return printStatus(ctx, &flags) })
	case flags.Command == "backup" && flags.Verify:
		return readBackup(app, flags.Files[0], func(r *backup.Reader) error { return verify(app, flags.Files[0], r) })
	case flags.Command == "backup":
		return untilSignal(func(ctx context.Context) error { return takeBackup(ctx, app, flags) })
	case flags.Command == "restore":
		return readBackup(app, flags.Files[0], func(r *backup.Reader) error { return restore(app, flags, r) })
	}
	return run(app, flags, stderr)
}

// reportFailure says why the process exits.
func (f *Flags) reportFailure(app App, err error, stderr io.Writer) {
	var trace []byte
	var panicked *stack.PanicError
	if errors.As(err, &panicked) {
		trace = panicked.Trace
	}
	if f.LogFormat != "json" {
		_, _ = fmt.Fprintf(stderr, "%s: %v\n%s", app.Name, err, trace)
		return
	}
	f.setLogger(stderr)
	if trace != nil {
		slog.Error("exiting", "why", err, "trace", string(trace))
	} else {
		slog.Error("exiting", "why", err)
	}
}

// untilSignal runs a tool with a context that SIGINT and SIGTERM end.
func untilSignal(tool func(context.Context) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return tool(ctx)
}
