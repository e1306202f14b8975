//go:build unix

// Durable measures regserver --data beside etcd: three processes each, on
// loopback, syncing to the same file system. From the bench directory:
//
//	go run ./durable
//
// It needs etcd in the PATH. The systems take turns, each time with new
// directories, and the figures are medians.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"
)

var (
	rounds   = flag.Int("rounds", 3, "how often each is measured")
	duration = flag.Duration("time", 3*time.Second, "of one measurement")
	parent   = flag.String("dir", "", "where the data directories go; it must not be in memory (default: the system's temporary directory)")
)

// A system is a running group of three.
type system interface {
	// writer connects to one member; the leader is number 0. Each call of write
	// does as many writes as writer's depth says, together.
	writer(member, depth int) (write func() error, err error)
	// count returns how many writes the group has applied.
	count() (int, error)
}

// A load is clients that each wait for their writes before they send more.
type load struct {
	name           string
	clients, depth int
	member         int // or -1, for all in turn
}

var loads = []load{
	{"1000 in flight: 10 clients, 100 each", 10, 100, -1},
	{"1000 in flight: 1000 clients, 1 each", 1000, 1, -1},
	{"one client, at the leader", 1, 1, 0},
	{"one client, at a follower", 1, 1, 1},
}

type result struct{ rate, p50, p99 float64 }

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "durable:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp(*parent, "pilha-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary := filepath.Join(dir, "regserver")
	if out, err := exec.CommandContext(ctx, "go", "build", "-C", "..", "-o", binary, "./cmd/regserver").CombinedOutput(); err != nil {
		return fmt.Errorf("building regserver (run this in the bench directory): %w\n%s", err, out)
	}
	systems := []struct {
		name  string
		start func(*processes) (system, error)
	}{
		{"etcd", startEtcd},
		{"atomic", func(p *processes) (system, error) { return startPilha(p, binary, "atomic") }},
		{"besteffort", func(p *processes) (system, error) { return startPilha(p, binary, "besteffort") }},
	}
	results := map[string][]result{}
	for round := range *rounds {
		for _, s := range systems {
			fmt.Fprintf(os.Stderr, "round %d: %s\n", round+1, s.name)
			err := withProcesses(ctx, filepath.Join(dir, s.name), func(p *processes) error {
				group, err := s.start(p)
				for i := 0; err == nil && i < len(loads); i++ {
					var r result
					r, err = measure(group, loads[i])
					results[s.name+loads[i].name] = append(results[s.name+loads[i].name], r)
				}
				return err
			})
			if err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	for _, l := range loads {
		fmt.Println(l.name)
		base := median(results["etcd"+l.name])
		for _, s := range systems {
			r := median(results[s.name+l.name])
			fmt.Printf("  %-10s %9.0f writes/s (%5.1f x)   p50 %6.2f ms   p99 %6.2f ms\n", s.name, r.rate, r.rate/base.rate, r.p50, r.p99)
		}
	}
	return nil
}

func median(all []result) result {
	of := func(field func(result) float64) float64 {
		var values []float64
		for _, r := range all {
			values = append(values, field(r))
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	return result{of(func(r result) float64 { return r.rate }), of(func(r result) float64 { return r.p50 }), of(func(r result) float64 { return r.p99 })}
}

// measure also checks that the group has applied just the writes that it acknowledged.
func measure(s system, l load) (result, error) {
	before, err := s.count()
	writers := make([]func() error, l.clients)
	for i := 0; err == nil && i < l.clients; i++ {
		member := l.member
		if member < 0 {
			member = i % 3
		}
		writers[i], err = s.writer(member, l.depth)
	}
	if err != nil {
		return result{}, err
	}
	var clients sync.WaitGroup
	var mu sync.Mutex
	var times []time.Duration
	began := time.Now()
	for _, write := range writers {
		clients.Go(func() {
			var own []time.Duration
			var failure error
			for now := time.Now(); failure == nil && now.Sub(began) < *duration; now = time.Now() {
				failure = write()
				own = append(own, time.Since(now))
			}
			mu.Lock()
			defer mu.Unlock()
			if times = append(times, own...); failure != nil {
				err = failure
			}
		})
	}
	clients.Wait()
	elapsed, writes := time.Since(began), len(times)*l.depth
	if err != nil {
		return result{}, err
	}
	if after, err := s.count(); err != nil || after-before != writes {
		return result{}, fmt.Errorf("%d writes were acknowledged, and %d applied (%v)", writes, after-before, err) //nolint:errorlint // It may be nil.
	}
	slices.Sort(times)
	ms := func(share int) float64 { return times[len(times)*share/100].Seconds() * 1000 }
	return result{float64(writes) / elapsed.Seconds(), ms(50), ms(99)}, nil
}
