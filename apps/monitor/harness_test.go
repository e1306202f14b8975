package monitor_test

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/apps/monitor"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

// A custom is a user's layer, which declares its metrics in attach.
type custom struct {
	name   string
	attach func(*stack.Port)
}

func (c custom) Spec() stack.Spec { return stack.Spec{Name: c.name, Local: true} }

func (c custom) Attach(p *stack.Port) error {
	c.attach(p)
	return nil
}

// A loner stands in for a membership layer. It serves at once, and needs no network.
type loner struct {
	name string
	port *stack.Port
}

func (*loner) Spec() stack.Spec {
	return stack.Spec{Name: "loner", Provides: []stack.Guarantee{layers.Membership}}
}

func (l *loner) Attach(p *stack.Port) error {
	l.port = p
	p.OnStart(func() error {
		stack.Up(p, view.Status{Name: l.name, State: view.Serving})
		return nil
	})
	return nil
}

// block makes the stack stuck until the test ends.
func (l *loner) block(t *testing.T) {
	blocked := make(chan struct{})
	require.NoError(t, l.port.Post(t.Context(), func() {
		close(blocked)
		<-t.Context().Done()
	}))
	<-blocked
}

type member struct {
	monitor.Source
	stack *stack.Stack
	panel *control.Panel
}

// declare returns a stack that has not started. Unless the layers include a panel, it puts one on top.
func declare(t *testing.T, all ...stack.Layer) member {
	var panel *control.Panel
	for _, l := range all {
		if p, ok := l.(*control.Panel); ok {
			panel = p
		}
	}
	if panel == nil {
		panel = control.New()
		all = append(all, panel)
	}
	s, err := stack.New(all...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return member{Source: monitor.Stack(s, panel), stack: s, panel: panel}
}

// serve starts such a stack, and waits until it serves.
func serve(t *testing.T, all ...stack.Layer) member {
	m := declare(t, all...)
	require.NoError(t, m.stack.Start())
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	status, err := m.panel.Await(ctx, func(s control.Status) bool { return s.State == view.Serving })
	require.NoError(t, err, status.Reason)
	return m
}

func config(name string) group.Config { return group.Config{Name: name, Bind: "127.0.0.1:0"} }

func request(handler http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

// get returns the body of an answer that must have the given status.
func get(t *testing.T, handler http.Handler, path string, status int) string {
	t.Helper()
	w := request(handler, path)
	assert.Equal(t, status, w.Code, "%s: %s", path, w.Body)
	return w.Body.String()
}

// A page is part of what the status page draws.
type page struct {
	Name, State, Reason string
	Replicas, Pairs     []string
	Members             []struct{ Name, Role string }
	Views               []struct{ Members []string }
	Layers              []struct {
		Name   string
		Values []struct{ Name string }
	}
}

func pageOf(t *testing.T, handler http.Handler, query string) (p page) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(get(t, handler, "/status.json"+query, http.StatusOK)), &p))
	return p
}

// export returns a registry's metrics as text. Any inconsistency among them fails the test.
func export(t *testing.T, registry *prometheus.Registry) string {
	t.Helper()
	return get(t, promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), "/", http.StatusOK)
}

func assertLines(t *testing.T, metrics string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		assert.Contains(t, metrics, "\n"+line+"\n")
	}
}
