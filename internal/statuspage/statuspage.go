// Package statuspage serves a process's status page, metrics and health checks. It knows no
// layer: it shows whatever the stacks report. Package apps/monitor offers it to the library's
// users, and the servers add what only they have.
package statuspage

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

//go:embed page
var page embed.FS

// A Process is what the page and the metrics describe.
type Process struct {
	App, Version string
	// Replicas returns the replicas that are running.
	Replicas func() []Replica
	// Leaving, if set, reports whether the process has begun to shut down.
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

// Handler returns the routes, which only read. It may be mounted under a prefix, with [http.StripPrefix].
func Handler(p Process) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		processCollector{process: p, catalog: newCatalog()},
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
		serveMounted(mux, w, r)
	})
}

// serveMounted passes on a request whose path may have lost its first slash with its prefix. The
// mux would redirect such a request to a place outside the prefix.
func serveMounted(mux *http.ServeMux, w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/") {
		mux.ServeHTTP(w, r)
		return
	}
	original, err := url.ParseRequestURI(r.RequestURI)
	isBarePrefix := err == nil && r.URL.Path == "" && !strings.HasSuffix(original.Path, "/")
	if isBarePrefix {
		// The page's links are relative, so its address must end with a slash. The redirect is
		// relative too, since a proxy may have removed another prefix.
		target := url.URL{Path: "./" + path.Base(original.Path) + "/", RawQuery: original.RawQuery}
		w.Header().Set("Location", target.String())
		w.WriteHeader(http.StatusTemporaryRedirect)
		return
	}
	rooted := r.Clone(r.Context())
	rooted.URL.Path = "/" + r.URL.Path
	rooted.URL.RawPath = ""
	mux.ServeHTTP(w, rooted)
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
	replicas := p.Replicas()
	for i, name := range replicaNames(replicas) {
		if _, err := replicas[i].report(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func (p Process) ready(ctx context.Context) error {
	replicas := p.Replicas()
	isLeaving := p.Leaving != nil && p.Leaving()
	if isLeaving || len(replicas) == 0 {
		return errors.New("shutting down, or stopped")
	}
	for i, name := range replicaNames(replicas) {
		r := &replicas[i]
		switch {
		case r.lacksStatus():
			return errors.New(noStatus)
		case r.hasStopped():
			return fmt.Errorf("%s: %s", name, r.Status.Reason)
		case r.Status.State != view.Serving:
			return fmt.Errorf("%s is %s: %s", name, r.Status.State, r.Status.Reason)
		}
	}
	return p.healthy(ctx)
}
