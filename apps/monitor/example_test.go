package monitor_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/apps/monitor"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A program serves the routes of a stack that it has declared by hand, under the prefix /pilha.
// For a Group or a Replica g, the handler is just monitor.Handler(g).
func Example() {
	panel := control.New()
	below := group.Total(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"})
	s, err := stack.New(append(below, panel)...)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = s.Close() }()

	mux := http.NewServeMux()
	mux.Handle("/pilha/", http.StripPrefix("/pilha", monitor.Handler(monitor.Stack(s, panel))))
	server := httptest.NewServer(mux) // a real program calls http.ListenAndServe
	defer server.Close()

	_, err = panel.Await(context.Background(), func(s control.Status) bool { return s.State == view.Serving })
	if err != nil {
		log.Fatal(err)
	}
	response, err := http.Get(server.URL + "/pilha/readyz")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d %s", response.StatusCode, body)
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
	panel := control.New()
	below := group.FIFO(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"})
	s, err := stack.New(append(below, panel, orders{})...)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = s.Close() }()

	registry := prometheus.NewRegistry()
	registry.MustRegister(monitor.Collector(monitor.Stack(s, panel)))

	families, err := registry.Gather()
	if err != nil {
		log.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() == "pilha_orders_total" {
			fmt.Println(family.GetHelp(), family.GetMetric()[0].GetCounter().GetValue())
		}
	}
	// Output: Orders that have been placed. 3
}
