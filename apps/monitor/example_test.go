package monitor_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/apps/monitor"
	"github.com/pilha-go/pilha/stack"
)

// A member of a group serves its status page, health checks and metrics.
func Example() {
	ctx := context.Background()
	g, err := group.Join(ctx, group.Total(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"}))
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/", monitor.Handler(g))

	// A real program passes mux to http.ListenAndServe.
	printReadiness := func() {
		answer := httptest.NewRecorder()
		mux.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/readyz", nil))
		fmt.Print(answer.Code, " ", answer.Body)
	}
	printReadiness()
	if err := g.Leave(ctx); err != nil {
		log.Fatal(err)
	}
	printReadiness()
	// Output:
	// 200 ok
	// 503 ana: the stack has stopped
}

// A program serves the routes of a stack that it has declared by hand, under the prefix /pilha.
func ExampleStack() {
	panel := control.New()
	below := group.FIFO(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"})
	s, err := stack.New(append(below, panel)...)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/pilha/", http.StripPrefix("/pilha", monitor.Handler(monitor.Stack(s, panel))))

	answer := httptest.NewRecorder()
	mux.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/pilha/healthz", nil))
	fmt.Print(answer.Code, " ", answer.Body)

	if err := s.Close(); err != nil {
		log.Fatal(err)
	}
	// Output: 200 ok
}

// An orders layer counts something of its own.
type orders struct{}

func (orders) Attach(p *stack.Port) error {
	p.NewCounter("orders_total", "Orders that have been placed.").Add(3)
	return nil
}

// A program adds a member's metrics to its own registry. They include those of its own layer.
func ExampleCollector() {
	ctx := context.Background()
	below := group.FIFO(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"})
	g, err := group.Join(ctx, append(below, orders{}))
	if err != nil {
		log.Fatal(err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(monitor.Collector(g))

	families, err := registry.Gather()
	if err != nil {
		log.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() == "pilha_orders_total" {
			fmt.Println(family.GetHelp(), family.GetMetric()[0].GetCounter().GetValue())
		}
	}

	if err := g.Leave(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: Orders that have been placed. 3
}
