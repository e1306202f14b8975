package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pilha-go/pilha/internal/descriptors"
	"github.com/pilha-go/pilha/internal/statuspage"
	"github.com/pilha-go/pilha/stack"
)

// requestTime bounds reading an HTTP request, writing its answer, and waiting for the next.
const requestTime = 10 * time.Second

// serveHTTP answers on ln until ctx ends.
func serveHTTP(ctx context.Context, ln net.Listener, handler http.Handler) {
	server := &http.Server{
		Handler:        handler,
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

// monitored returns the process as the status page and the metrics see it.
func (h *host) monitored(logs *output) statuspage.Process {
	return statuspage.Process{
		App:      h.app.Name,
		Version:  version(),
		Leaving:  h.leaving.Load,
		Replicas: h.monitoredReplicas,
		Figures:  func() []statuspage.Figure { return h.figures(logs) },
	}
}

func (h *host) monitoredReplicas() (all []statuspage.Replica) {
	for _, r := range h.running() {
		summary, err := h.status(r)
		if err != nil {
			continue
		}
		replica := statuspage.Replica{
			Status:   r.status(),
			Views:    r.control.Views(),
			Pairs:    strings.Fields(summary),
			Report:   r.report,
			Viewless: r.viewless,
		}
		if p, ok := r.service.(Partitioner); ok {
			replica.Partitions = p.Partitions
		}
		all = append(all, replica)
	}
	return all
}

// figures returns the metrics of the process, which belong to no replica.
func (h *host) figures(logs *output) (all []statuspage.Figure) {
	gauge := func(name string, value int64, help string) {
		all = append(all, statuspage.Figure{Name: name, Help: help, Kind: stack.KindGauge, Value: float64(value)})
	}
	counter := func(name string, value int64, help string) {
		all = append(all, statuspage.Figure{Name: name, Help: help, Kind: stack.KindCounter, Value: float64(value)})
	}
	counts := h.port.Counts()
	pool := h.port.Budget
	gauge("clients", counts.Clients, "Connections to the client port.")
	gauge("clients_limit", int64(h.port.MaxClients), "How many it takes.")
	counter("clients_accepted_total", counts.Accepted, "Connections that it has taken.")
	counter("clients_refused_total", counts.Refused, "Connections that it has refused, for being too many.")
	counter("clients_stalled_total", counts.Stalled,
		"Times that a stalled client has lost a command or its connection, because others needed the memory.")
	gauge("client_buffer_bytes", int64(pool.Used()), "What the clients' buffers take of their budget.")
	gauge("client_buffer_limit_bytes", int64(pool.Limit()), "That budget.")
	counter("log_lines_dropped_total", logs.droppedLines(),
		"Lines of the log that were dropped, because nothing was reading them.")
	if cert := h.secrets.certificate.Load(); cert != nil {
		gauge("tls_certificate_expiry_timestamp_seconds", cert.expires.Unix(),
			"When the client port's certificate expires, in Unix time.")
	}
	return all
}
