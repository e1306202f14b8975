// Package monitor serves a process's status page, metrics and health checks. It
// knows no layer: it shows whatever the stack reports.
package monitor

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/descriptors"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// reportTimeout is how long a stack may take to answer before it counts as stuck.
	reportTimeout = 2 * time.Second
	// requestTime bounds reading a request, writing its answer, and waiting for the next.
	requestTime = 10 * time.Second
)

//go:embed page
var page embed.FS

// A Process is what the page and the metrics describe.
type Process struct {
	App, Version string
	// Replicas returns the replicas that are running.
	Replicas func() []Replica
	// Leaving reports whether the process has begun to shut down.
	Leaving func() bool
	// Figures, if set, returns the metrics of the process itself.
	Figures func() []Figure
}

// A Figure is a counter or a gauge.
type Figure struct {
	Name, Help string
	Kind       stack.MetricKind
	Value      float64
}

// A Replica is one stack of the process.
type Replica struct {
	Status  control.Status
	Views   []control.Change
	Summary string // the reply to STATUS
	Report  func(context.Context) (stack.Report, error)
	// Viewless says that the view is only who is in reach, and has no leader.
	Viewless   bool
	Partitions func() []Partition // or nil
}

// A Partition is one cell of the page's map.
type Partition struct {
	Holders []string // each with its state, unless that is ready
	Mine    bool
	Health  string // well, moving or short
}

// leads reports whether a replica orders the group's writes, as far as it knows.
func (r *Replica) leads() bool {
	v := r.Status.View
	hasLeader := len(v.Members) > 0 && r.Status.State != view.Minority
	return hasLeader && v.Leader().Name == r.Status.Name
}

// report asks the stack for its report, and gives up after reportTimeout.
func (r *Replica) report(ctx context.Context) (stack.Report, error) {
	stuck := fmt.Errorf("its stack has not answered in %v", reportTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, reportTimeout, stuck)
	defer cancel()
	report, err := r.Report(ctx)
	if ctx.Err() != nil && err != nil {
		err = context.Cause(ctx)
	}
	return report, err
}

// Serve answers on ln until ctx ends.
func Serve(ctx context.Context, ln net.Listener, p Process) {
	server := &http.Server{
		Handler:        Handler(p),
		MaxHeaderBytes: 16 << 10,
		ReadTimeout:    requestTime,
		WriteTimeout:   requestTime,
		IdleTimeout:    requestTime,
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ErrorLog:       slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
	}
	stopWatching := context.AfterFunc(ctx, func() { _ = server.Close() })
	defer stopWatching()
	err := server.Serve(netutil.LimitListener(ln, descriptors.Divide().HTTP))
	if !errors.Is(err, http.ErrServerClosed) {
		slog.Error("the status page has stopped", "why", err)
	}
}

// Handler returns the routes, which only read.
func Handler(p Process) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector{p},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	files, _ := fs.Sub(page, "page") // it is embedded, so this cannot fail
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.HandleFunc("GET /status.json", p.serveStatus)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		// One layer's bad metric must not hide all the others.
		ErrorHandling: promhttp.ContinueOnError,
		ErrorLog:      slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}))
	mux.HandleFunc("GET /healthz", check(p.healthy))
	mux.HandleFunc("GET /readyz", check(p.ready))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy",
			"default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func check(test func(context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := test(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok") // the client may have gone
	}
}

// healthy does not depend on the group: a restart would not bring a majority back.
func (p Process) healthy(ctx context.Context) error {
	for _, r := range p.Replicas() {
		if _, err := r.report(ctx); err != nil {
			return fmt.Errorf("%s: %w", r.Status.Name, err)
		}
	}
	return nil
}

func (p Process) ready(ctx context.Context) error {
	replicas := p.Replicas()
	if p.Leaving() || len(replicas) == 0 {
		return errors.New("shutting down, or stopped")
	}
	for _, r := range replicas {
		if r.Status.State != view.Serving {
			return fmt.Errorf("%s is %s: %s", r.Status.Name, r.Status.State, r.Status.Reason)
		}
	}
	return p.healthy(ctx)
}
