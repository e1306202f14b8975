package statuspage

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// mine is a user's layer, of which this package knows nothing.
type mine struct{ port *stack.Port }

func (m *mine) Attach(p *stack.Port) error {
	m.port = p
	p.NewCounter("widgets_total", "Widgets.").Add(3)
	p.Gauges("height_meters", "Heights.", "tower", func(report func(string, float64)) { report("a\"b\xff", 1.5) })
	p.Bound("things", 10, func() int { return 4 })
	times := p.NewHistogram("wait_seconds", "Waits.")
	for _, d := range []time.Duration{50 * time.Microsecond, 51 * time.Microsecond, time.Hour} {
		times.Observe(d)
	}
	p.OnStart(func() error { stack.Up(p, "nobody wants this"); return nil })
	return nil
}

func TestAnyLayersMetricsShowAndAStuckStackIsUnhealthy(t *testing.T) {
	synctest.Test(t, testAnyLayersMetricsShowAndAStuckStackIsUnhealthy)
}

func testAnyLayersMetricsShowAndAStuckStackIsUnhealthy(t *testing.T) {
	layer := &mine{}
	s, err := stack.New(layer, &mine{})
	require.NoError(t, err)
	require.NoError(t, s.Start())
	defer func() { _ = s.Close() }()
	joining := control.Status{Status: view.Status{Name: "a", Reason: "no group yet"}}
	replica := Replica{Report: s.Report, Status: joining}
	leaving := false
	handler := Handler(Process{
		Replicas: func() []Replica { return []Replica{replica} },
		Leaving:  func() bool { return leaving },
	})
	ask := func(method, path string, status int) string {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(method, path, nil))
		assert.Equal(t, status, w.Code, path)
		return w.Body.String()
	}

	metrics := ask("GET", "/metrics", http.StatusOK)
	for _, line := range []string{
		"# TYPE pilha_widgets_total counter",
		`pilha_widgets_total{layer="statuspage.mine",replica="a"} 3`,
		`pilha_widgets_total{layer="statuspage.mine#2",replica="a"} 3`,
		`pilha_height_meters{layer="statuspage.mine",replica="a",tower="a\"b?"} 1.5`,
		`pilha_queue_size{layer="statuspage.mine",queue="things",replica="a"} 4`,
		`pilha_events_total{direction="up",layer="statuspage.mine",replica="a"} 1`,
		`pilha_wait_seconds_bucket{layer="statuspage.mine",replica="a",le="5e-05"} 1`,
		`pilha_wait_seconds_bucket{layer="statuspage.mine",replica="a",le="13.1072"} 2`,
		`pilha_wait_seconds_count{layer="statuspage.mine",replica="a"} 3`,
	} {
		assert.Contains(t, metrics, line+"\n")
	}
	assert.Contains(t, ask("GET", "/status.json", http.StatusOK), "widgets_total")
	ask("POST", "/", http.StatusMethodNotAllowed)

	ask("GET", "/healthz", http.StatusOK)
	assert.Equal(t, "a is joining: no group yet\n", ask("GET", "/readyz", http.StatusServiceUnavailable))
	replica.Status.State = view.Serving
	ask("GET", "/readyz", http.StatusOK)
	leaving = true
	ask("GET", "/readyz", http.StatusServiceUnavailable)
	leaving = false

	stuck, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	require.NoError(t, layer.port.Post(t.Context(), func() { close(stuck); <-release }))
	<-stuck
	assert.Contains(t, ask("GET", "/healthz", http.StatusServiceUnavailable), "has not answered")
	ask("GET", "/readyz", http.StatusServiceUnavailable)
	assert.Contains(t, ask("GET", "/metrics", http.StatusOK), `pilha_stack_up{replica="a"} 0`)
}
