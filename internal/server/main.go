package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/internal/console"
	"github.com/pilha-go/pilha/internal/monitor"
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
	paceCollector()
	var err error
	switch {
	case app.Tool != nil:
		err = untilSignal(app.Tool)
	case flags.Command == "keygen":
		err = keygen()
	case app.Viewless && flags.Command != "":
		fmt.Fprintf(os.Stderr, "%s: %s\n", app.Name, noBackups)
		return exitUsage
	case flags.Command == "backup":
		err = untilSignal(func(ctx context.Context) error { return takeBackup(ctx, app, flags) })
	case flags.Command == "restore":
		err = restore(app, flags)
	default:
		err = run(app, flags)
	}
	if err == nil {
		return exitOK
	}
	if !errors.Is(err, errScriptFailed) {
		fmt.Fprintf(os.Stderr, "%s: %v\n", app.Name, err)
	}
	if p := (*stack.PanicError)(nil); errors.As(err, &p) {
		_, _ = os.Stderr.Write(p.Trace)
	}
	if refused := (*view.RefusedError)(nil); errors.As(err, &refused) {
		return exitRefused
	}
	return exitFailure
}

func untilSignal(tool func(context.Context) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return tool(ctx)
}

func run(app App, flags Flags) error {
	// stop also gives the signals back, so a second one ends the process at once.
	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // a closed output is an error, after which the server leaves cleanly

	key, err := flags.key()
	if err != nil {
		return err
	}
	port, err := flags.clientPort()
	if err != nil {
		return err
	}
	h := newHost(app, flags, key)
	port.Open = func() console.Session { return h.newSession() }

	input := console.Detect()
	var terminal *console.Terminal
	var logs io.Writer = os.Stderr
	if input == console.Keyboard {
		if terminal, err = console.OpenTerminal(app.Name+"> ", h.verbs(), stop); err != nil {
			return err
		}
		defer terminal.Close()
		h.notices = terminal
		if term.IsTerminal(int(os.Stderr.Fd())) {
			logs = terminal
		}
	}
	setLogger(logs, flags.Verbose)

	// These ports come first: if one is taken, the group never hears of this server.
	var listener, web net.Listener
	if flags.Listen != "" {
		if listener, err = net.Listen("tcp", flags.Listen); err != nil {
			return fmt.Errorf("cannot open the client port: %w; choose another with --listen", err)
		}
		defer func() { _ = listener.Close() }()
		h.clients = listener.Addr().String()
	}
	if flags.HTTP != "" {
		if web, err = net.Listen("tcp", flags.HTTP); err != nil {
			return fmt.Errorf("cannot open the status page's port: %w; choose another with --http", err)
		}
		defer func() { _ = web.Close() }()
	}
	if err := h.startAll(); err != nil {
		return err
	}

	// Sessions outlive the replicas, so that calls under way get their answers.
	sessions, endSessions := context.WithCancel(context.Background())
	var clients sync.WaitGroup
	if listener != nil {
		slog.Info("listening for clients", "address", listener.Addr())
		clients.Go(func() { port.Serve(sessions, listener) })
	}
	if web != nil {
		slog.Info("serving the status page", "url", "http://"+web.Addr().String()+"/")
		clients.Go(func() { monitor.Serve(sessions, web, h.subject()) })
	}
	ended := make(chan error, 1)
	switch input {
	case console.Keyboard:
		go func() { ended <- h.runTerminal(stopping, terminal) }()
	case console.Script:
		go h.runScript(stopping, ended)
	case console.None:
	}

	select {
	case <-stopping.Done():
	case <-h.broken.Done():
	case err = <-ended:
	}
	stop()
	failure := h.shutdown()
	endSessions()
	clients.Wait()
	return cmp.Or(failure, err)
}

func (h *host) subject() monitor.Subject {
	s := monitor.Subject{App: h.app.Name, Version: version(), Leaving: h.leaving}
	s.Replicas = func() (all []monitor.Replica) {
		for _, r := range h.running() {
			if summary, err := r.status(); err == nil {
				replica := monitor.Replica{Status: r.control.Status(), Views: r.control.Views(), Summary: summary, Report: r.stack.Report, Viewless: h.app.Viewless}
				if p, ok := r.service.(Partitioner); ok {
					replica.Partitions = p.Partitions
				}
				all = append(all, replica)
			}
		}
		return all
	}
	return s
}

func (h *host) verbs() []string {
	var verbs []string
	for _, c := range h.commands() {
		verbs = append(verbs, c.Verbs...)
	}
	return verbs
}

func (h *host) runTerminal(ctx context.Context, t *console.Terminal) error {
	_, _ = fmt.Fprintln(t, "HELP lists the commands. QUIT or Ctrl-D leaves the group.")
	return t.Run(ctx, h.newSession())
}

// runScript answers standard input, and reports on ended if the server is to stop.
func (h *host) runScript(ctx context.Context, ended chan<- error) {
	h.settle(ctx, serving) // so that an opening STATUS tells more than "joining"
	s := h.newSession()
	outcome, err := console.Run(ctx, os.Stdin, os.Stdout, s)
	if s.cutShort {
		slog.Warn("the input has ended inside a transaction, which is aborted")
	}
	if err == nil && !outcome.Quit && h.flags.Listen != "" {
		return
	}
	if err == nil && (outcome.Failed || s.cutShort) && ctx.Err() == nil {
		err = errScriptFailed
	}
	ended <- err
}

func setLogger(w io.Writer, verbose bool) {
	opts := &slog.HandlerOptions{}
	if verbose {
		opts.Level = slog.LevelDebug
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(w, opts)))
}
