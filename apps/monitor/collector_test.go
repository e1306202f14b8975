package monitor_test

import (
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/apps/monitor"
	"github.com/pilha-go/pilha/stack"
)

func one() float64 { return 1 }

func TestNoSampleIsLostToAClashOfNames(t *testing.T) {
	lower := custom{"main.myLayer", func(p *stack.Port) {
		p.Gauge("depth", "One\nline \\ \xff", one)
		p.Gauge("size", "", one)
		p.NewHistogram("wait_seconds", "Waits.")
		p.Gauge("wait_seconds_count", "Not the histogram's.", one)
		p.Gauge("main_mylayer_rival", "Takes the name that the next would get.", one)
		p.Gauge("rival", "Not the monitor's.", one)
		p.Gauge("ready", "Not the monitor's.", one)
		p.Bound("inbox", 7, func() int { return 0 })
	}}
	upper := custom{"main.myLayer", func(p *stack.Port) {
		p.Gauge("depth", "Another help.", one)
		p.NewCounter("size", "Another kind.").Add(2)
		p.Gauges("copies", "Copies.", "replica", func(report func(string, float64)) {
			report("x\xff", 1)
			report("x\xfe", 2)
		})
	}}
	lookalike := custom{"main.myLayer#2", func(*stack.Port) {}}
	m := serve(t, &loner{name: "a"}, lower, upper, lookalike)

	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(monitor.Collector(m)))
	for _, metrics := range []string{export(t, registry), get(t, monitor.Handler(m), "/metrics", http.StatusOK)} {
		assertLines(t, metrics,
			`# HELP pilha_depth One\nline \\ ?`,
			`pilha_depth{layer="main.myLayer",replica="a"} 1`,
			`pilha_depth{layer="main.myLayer#2",replica="a"} 1`,
			`# HELP pilha_size The layer does not describe this metric.`,
			`pilha_size{layer="main.myLayer",replica="a"} 1`,
			`pilha_main_mylayer_size{layer="main.myLayer#2",replica="a"} 2`,
			`pilha_wait_seconds_count{layer="main.myLayer",replica="a"} 0`,
			`pilha_main_mylayer_wait_seconds_count{layer="main.myLayer",replica="a"} 1`,
			`pilha_ready{replica="a"} 1`,
			`pilha_main_mylayer_ready{layer="main.myLayer",replica="a"} 1`,
			`pilha_main_mylayer_2_rival{layer="main.myLayer",replica="a"} 1`,
			`pilha_queue_limit{layer="main.myLayer",queue="inbox",replica="a"} 7`,
			`pilha_queue_limit{layer="main.myLayer",queue="inbox#2",replica="a"} 1024`,
			`pilha_copies{exported_replica="x?",layer="main.myLayer#2",replica="a"} 1`,
			`pilha_copies{exported_replica="x?#2",layer="main.myLayer#2",replica="a"} 2`,
			`pilha_events_total{direction="up",layer="main.myLayer#2#2",replica="a"} 0`,
		)
	}
}

func TestOneRegistryTakesMembersWithDifferentStacks(t *testing.T) {
	t.Parallel()
	first := custom{"first", func(p *stack.Port) {
		p.Gauge("load", "One help.", one)
		p.Gauge("jobs", "A gauge.", one)
	}}
	second := custom{"second", func(p *stack.Port) {
		p.Gauge("load", "Another help.", one)
		p.NewCounter("jobs", "A counter.")
	}}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(
		monitor.Collector(serve(t, append(group.Total(config("a")), first)...)),
		monitor.Collector(serve(t, append(group.Durable(config("b"), t.TempDir()), second)...)),
	)
	assertLines(t, export(t, registry),
		`pilha_view_members{layer="vsync",replica="a"} 1`,
		`pilha_view_members{layer="raft",replica="b"} 1`,
		`pilha_load{layer="first",replica="a"} 1`,
		`pilha_load{layer="second",replica="b"} 1`,
		`pilha_jobs{layer="first",replica="a"} 1`,
		`pilha_second_jobs{layer="second",replica="b"} 0`,
	)
}

func TestMembersOfOneNameNeedAFurtherLabel(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	in := func(group string) prometheus.Registerer {
		return prometheus.WrapRegistererWith(prometheus.Labels{"group": group}, registry)
	}
	require.NoError(t, in("orders").Register(monitor.Collector(serve(t, &loner{name: "a"}))))
	second := monitor.Collector(serve(t, &loner{name: "a"}))
	require.ErrorAs(t, in("orders").Register(second), &prometheus.AlreadyRegisteredError{})
	require.NoError(t, in("stock").Register(second))
	assertLines(t, export(t, registry),
		`pilha_ready{group="orders",replica="a"} 1`, `pilha_ready{group="stock",replica="a"} 1`)
}

func TestAStoppedMemberCanBeReplaced(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	old := serve(t, &loner{name: "a"}, orders{})
	collector := monitor.Collector(old)
	require.NoError(t, registry.Register(collector))
	require.NoError(t, old.stack.Close())
	assertLines(t, export(t, registry), `pilha_stack_up{replica="a"} 0`)

	require.True(t, registry.Unregister(collector))
	require.NoError(t, registry.Register(monitor.Collector(serve(t, &loner{name: "a"}, orders{}))))
	assertLines(t, export(t, registry), `pilha_stack_up{replica="a"} 1`)
}

func TestACollectorCanBeRegisteredRightAfterStart(t *testing.T) {
	for _, all := range [][]stack.Layer{group.FIFO(config("a")), group.Durable(config("a"), t.TempDir())} {
		m := declare(t, all...)
		collector := monitor.Collector(m)
		registry := prometheus.NewPedanticRegistry()
		require.NoError(t, m.stack.Start())
		require.NoError(t, registry.Register(collector))
		assertLines(t, export(t, registry), `pilha_stack_up{replica="a"} 1`)
		assert.True(t, registry.Unregister(collector))
	}
}

func TestAMetricMayGetItsFirstSampleAfterRegistering(t *testing.T) {
	reports := 0
	late := custom{"late", func(p *stack.Port) {
		p.Gauges("peers", "Peers.", "peer", func(report func(string, float64)) {
			reports++
			if reports > 1 {
				report("b", 1)
			}
		})
	}}
	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(monitor.Collector(serve(t, &loner{name: "a"}, late))))
	assertLines(t, export(t, registry), `pilha_peers{layer="late",peer="b",replica="a"} 1`)
}

func TestCollectorsThatAreRegisteredBeforeStartWorkAfterIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := declare(t, &loner{name: "a"}), declare(t, &loner{name: "b"})
		registry := prometheus.NewPedanticRegistry()
		registry.MustRegister(monitor.Collector(a), monitor.Collector(b))
		assert.Empty(t, export(t, registry))

		require.NoError(t, a.stack.Start())
		require.NoError(t, b.stack.Start())
		assertLines(t, export(t, registry), `pilha_ready{replica="a"} 1`, `pilha_ready{replica="b"} 1`)
	})
}
