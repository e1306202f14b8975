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
	var err error
	switch {
	case app.Tool != nil:
		err = untilSignal(app.Tool)
	case flags.Command == "keygen":
		err = keygen()
	case flags.Command == "status":
		err = untilSignal(func(ctx context.Context) error { return printStatus(ctx, &flags) })
	case app.Viewless && flags.Command != "":
		fmt.Fprintf(os.Stderr, "%s: %s\n", app.Name, noBackups)
		return exitUsage
	case flags.Command == "backup" && flags.Verify:
		err = readBackup(app, flags.Files[0], func(r *backup.Reader) error { return verify(app, flags.Files[0], r) })
	case flags.Command == "backup":
		err = untilSignal(func(ctx context.Context) error { return takeBackup(ctx, app, flags) })
	case flags.Command == "restore":
		err = readBackup(app, flags.Files[0], func(r *backup.Reader) error { return restore(app, flags, r) })
	default:
		err = run(app, flags, stderr)
	}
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

// reportFailure says why the process exits.
func (f *Flags) reportFailure(app App, err error, stderr io.Writer) {
	var trace []byte
	if p := (*stack.PanicError)(nil); errors.As(err, &p) {
		trace = p.Trace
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

func untilSignal(tool func(context.Context) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return tool(ctx)
}
