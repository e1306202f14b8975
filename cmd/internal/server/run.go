package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/cmd/internal/budget"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/statuspage"
)

// run is the life of a server: it starts the replicas, serves until it is told to stop, and leaves the group.
func run(app App, flags Flags, stderr *output) error {
	// stop also restores the signals' default handling, so a second signal ends the process at once.
	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // a closed output is an error, after which the server leaves cleanly
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	flags.setLogger(stderr)
	for _, warning := range flags.warnings {
		slog.Warn(warning)
	}
	secrets, err := loadSecrets(&flags)
	if err != nil {
		return err
	}
	go secrets.watch(stopping, hangups)
	limits := flags.limits(app.Dialect)
	app.Dialect.MaxCommand = limits.commandBytes
	h := newHost(app, flags, secrets)
	h.port = &console.Port{
		Open:        func() console.Session { return h.newSession() },
		MaxClients:  limits.clients,
		MaxRefusals: limits.descriptors.Refusals,
		Budget:      budget.NewPool(limits.budgetBytes),
	}
	secrets.guard(h.port)

	input := console.Detect()
	var terminal *console.Terminal
	logs := stderr
	if input == console.Keyboard {
		stderr.flush()
		terminal, err = console.OpenTerminal(app.Name+"> ", allVerbs(h.commands()), stop)
		if err != nil {
			return err
		}
		notices := newOutput(terminal)
		defer terminal.Close()
		defer notices.flush()
		h.announcer.terminal = notices
		if term.IsTerminal(int(os.Stderr.Fd())) {
			logs = notices
			flags.setLogger(logs)
		}
	}

	// These ports come first: if one is taken, the group never hears of this server.
	var listener, web net.Listener
	if flags.Listen != "" {
		listener, err = net.Listen("tcp", flags.Listen)
		if err != nil {
			return fmt.Errorf("cannot open the client port: %w; choose another with --listen", err)
		}
		defer func() { _ = listener.Close() }()
		h.clientAddr = listener.Addr().String()
	}
	if flags.HTTP != "" {
		web, err = net.Listen("tcp", flags.HTTP)
		if err != nil {
			return fmt.Errorf("cannot open the status page's port: %w; choose another with --http", err)
		}
		defer func() { _ = web.Close() }()
	}
	if err := h.startAll(stopping); err != nil {
		return err
	}

	// Sessions outlive the replicas, so that calls under way get their answers.
	sessions, endSessions := context.WithCancelCause(context.Background())
	var clients sync.WaitGroup
	if listener != nil {
		slog.Info("listening for clients",
			"address", listener.Addr(), "max_clients", limits.clients, "event", logevent.ServerListening)
		clients.Go(func() { h.port.Serve(sessions, listener) })
	}
	if web != nil {
		slog.Info("serving the status page", "url", "http://"+web.Addr().String()+"/")
		clients.Go(func() { serveHTTP(sessions, web, statuspage.Handler(h.monitored(logs))) })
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
	case <-h.failed.Done():
	case err = <-ended:
	}
	stop()
	failure := h.shutdown()
	endSessions(cmp.Or(failure, errShuttingDown))
	clients.Wait()
	return cmp.Or(failure, err)
}

var errShuttingDown = errors.New("the server is shutting down")

func (h *host) runTerminal(ctx context.Context, t *console.Terminal) error {
	_, _ = fmt.Fprintln(t, "HELP lists the commands. QUIT or Ctrl-D leaves the group.")
	return t.Run(ctx, h.newSession())
}

// runScript answers standard input, and reports on ended if the server is to stop.
func (h *host) runScript(ctx context.Context, ended chan<- error) {
	select {
	case <-h.started:
	case <-time.After(h.flags.Timeout): // the script's commands will say what is wrong
	}
	h.awaitAll(ctx, serving) // so that an opening STATUS tells more than "joining"
	s := h.newSession()
	outcome, err := console.Run(ctx, os.Stdin, os.Stdout, s)
	if s.endedInTransaction {
		slog.Warn("the input has ended inside a transaction, which is aborted")
	}
	if err == nil && !outcome.Quit && h.flags.Listen != "" {
		return // the server goes on for its clients
	}
	hasFailed := outcome.Failed || s.endedInTransaction
	if err == nil && hasFailed && ctx.Err() == nil {
		err = errScriptFailed
	}
	ended <- err
}
