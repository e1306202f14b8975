package monitor_test

import (
	"errors"
	"math"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/apps/monitor"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The handler finds Views only at run time, so nothing else would notice if a signature changed.
var _ = []interface {
	monitor.Source
	Views() []control.Change
}{(*group.Group)(nil), (*group.Replica[int])(nil)}

func TestThePageShowsAMemberAndItsOwnLayer(t *testing.T) {
	t.Parallel()
	const name = `<b>"a\b"</b>`
	mine := custom{"main.myLayer", func(p *stack.Port) {
		p.NewCounter("widgets_total", "Widgets.")
		p.Gauge("ratio", "JSON has no such number.", math.NaN)
	}}
	handler := monitor.Handler(serve(t, append(group.Total(config(name)), mine)...).Source)

	p := pageOf(t, handler, "")
	assert.Equal(t, name, p.Name)
	assert.Equal(t, "serving", p.State)
	assert.Subset(t, p.Pairs, []string{"view=1", "members=1", "leader=" + name})
	assert.Equal(t, []struct{ Name, Role string }{{name, "leader"}}, p.Members)
	assert.Equal(t, []struct{ Members []string }{{[]string{name}}}, p.Views)
	assert.Equal(t, "main.myLayer", p.Layers[1].Name)
	assert.Equal(t, []struct{ Name string }{{"widgets_total"}}, p.Layers[1].Values)
	assertLines(t, get(t, handler, "/metrics", http.StatusOK), `pilha_is_leader{replica="<b>\"a\\b\"</b>"} 1`)
}

func TestALagThatIsNoNumberDoesNotBlankThePage(t *testing.T) {
	t.Parallel()
	mine := custom{"mine", func(p *stack.Port) {
		p.Gauges("member_lag_bytes", "Lag.", "member", func(report func(string, float64)) { report("a", math.Inf(1)) })
	}}
	m := serve(t, append([]stack.Layer{mine}, group.FIFO(config("a"))...)...)
	assert.Len(t, pageOf(t, monitor.Handler(m), "").Members, 1)
}

func TestAMeshHasNoLeader(t *testing.T) {
	t.Parallel()
	m := serve(t,
		memtable.New(), transport.New(transport.Config{Bind: "127.0.0.1:0"}), gossip.New(gossip.Config{}),
		reliable.New(), mesh.New(mesh.Config{Name: "a"}), control.New(), hlc.New(),
		repair.New(repair.Config{}), partition.New(partition.Config{}), kv.New(kv.Config{}))
	handler := monitor.Handler(m.Source)
	p := pageOf(t, handler, "")
	assert.Equal(t, []struct{ Name, Role string }{{"a", "member"}}, p.Members)
	assert.NotContains(t, p.Pairs, "leader=a")
	assert.NotContains(t, get(t, handler, "/metrics", http.StatusOK), "pilha_is_leader")
}

func TestTheRoutesWorkUnderAPrefix(t *testing.T) {
	handler := monitor.Handler(serve(t, &loner{name: "a"}))
	for _, prefix := range []string{"/debug/pilha", "/debug/pilha/"} {
		mounted := http.StripPrefix(prefix, handler)
		assert.Contains(t, get(t, mounted, "/debug/pilha/", http.StatusOK), `src="page.js"`)
		for _, route := range []string{"page.js", "page.css", "status.json", "metrics", "healthz", "readyz"} {
			get(t, mounted, "/debug/pilha/"+route, http.StatusOK)
		}
		get(t, mounted, "/debug/pilha/other", http.StatusNotFound)
	}

	w := request(http.StripPrefix("/debug/pilha", handler), "/debug/pilha?replica=a")
	assert.Equal(t, http.StatusTemporaryRedirect, w.Code)
	assert.Equal(t, "./pilha/?replica=a", w.Header().Get("Location"))
}

func TestOneHandlerTellsMembersOfOneNameApart(t *testing.T) {
	second := serve(t, &loner{name: "a"})
	handler := monitor.Handler(serve(t, &loner{name: "a"}), second)
	get(t, handler, "/readyz", http.StatusOK)
	require.NoError(t, second.stack.Close())

	assertLines(t, get(t, handler, "/metrics", http.StatusOK),
		`pilha_stack_up{replica="a"} 1`, `pilha_stack_up{replica="a#2"} 0`)
	assert.Equal(t, []string{"a", "a#2"}, pageOf(t, handler, "").Replicas)
	assert.Equal(t, "serving", pageOf(t, handler, "").State)
	assert.Equal(t, "stopped", pageOf(t, handler, "?replica=a%232").State)
	assert.Equal(t, "a#2: the stack has stopped\n", get(t, handler, "/readyz", http.StatusServiceUnavailable))
}

func TestAStackThatHasFailedSaysWhy(t *testing.T) {
	layer := &loner{name: "a"}
	m := serve(t, layer)
	require.NoError(t, layer.port.Post(t.Context(), func() { layer.port.Fail(errors.New("out of paper")) }))
	<-m.stack.Done()

	handler := monitor.Handler(m)
	const reason = "the stack has stopped: loner: out of paper"
	assert.Equal(t, "a: "+reason+"\n", get(t, handler, "/healthz", http.StatusServiceUnavailable))
	assert.Equal(t, "a: "+reason+"\n", get(t, handler, "/readyz", http.StatusServiceUnavailable))
	assert.Equal(t, reason, pageOf(t, handler, "").Reason)
	assertLines(t, get(t, handler, "/metrics", http.StatusOK), `pilha_ready{replica="a"} 0`)
}

func TestStuckStacksDelayAScrapeOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := &loner{name: "a"}, &loner{name: "b"}
		handler := monitor.Handler(serve(t, a), serve(t, b), serve(t, &loner{name: "c"}))
		a.block(t)
		b.block(t)

		start := time.Now()
		metrics := get(t, handler, "/metrics", http.StatusOK)
		assert.Equal(t, 2*time.Second, time.Since(start), "by the bubble's clock")
		assertLines(t, metrics,
			`pilha_stack_up{replica="a"} 0`, `pilha_stack_up{replica="b"} 0`, `pilha_stack_up{replica="c"} 1`)
		assert.Equal(t, "stuck", pageOf(t, handler, "").State)
		assert.Contains(t, get(t, handler, "/healthz", http.StatusServiceUnavailable), "has not answered in 2s")
	})
}

func TestAStackThatHasNotStartedIsNotReady(t *testing.T) {
	handler := monitor.Handler(declare(t, &loner{name: "a"}))
	assert.Contains(t, get(t, handler, "/readyz", http.StatusServiceUnavailable), "has not started")
}

func TestAPanelThatSeesNoStatusSaysWhereItBelongs(t *testing.T) {
	consumer := custom{"consumer", func(p *stack.Port) { stack.OnUp(p, func(view.Status) {}) }}
	m := declare(t, &loner{name: "a"}, consumer)
	require.NoError(t, m.stack.Start())
	handler := monitor.Handler(m)
	assert.Contains(t, get(t, handler, "/readyz", http.StatusServiceUnavailable), "below the application")
	assert.Contains(t, pageOf(t, handler, "").Reason, "below the application")
}

func TestAStackNeedsNoPanel(t *testing.T) {
	s, err := stack.New(orders{})
	require.NoError(t, err)
	require.NoError(t, s.Start())
	handler := monitor.Handler(monitor.Stack(s, nil))
	get(t, handler, "/readyz", http.StatusOK)
	assertLines(t, get(t, handler, "/metrics", http.StatusOK),
		`pilha_orders_total{layer="monitor_test.orders",replica="unnamed"} 3`)

	require.NoError(t, s.Close())
	assert.Equal(t, "unnamed: the stack has stopped\n", get(t, handler, "/readyz", http.StatusServiceUnavailable))
	assertLines(t, get(t, handler, "/metrics", http.StatusOK), `pilha_ready{replica="unnamed"} 0`)
}

func TestAMissingSourceIsRefusedAtOnce(t *testing.T) {
	assert.PanicsWithValue(t, "monitor: Handler needs at least one source", func() { monitor.Handler() })
	assert.PanicsWithValue(t, "monitor: the source is nil", func() { monitor.Handler(nil) })
	assert.PanicsWithValue(t, "monitor: the source is nil", func() { monitor.Collector((*group.Group)(nil)) })
	assert.PanicsWithValue(t, "monitor: the stack is nil", func() { monitor.Stack(nil, nil) })
}
