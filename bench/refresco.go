//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	random "math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/primary"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// Refresco's experiment: bursts of updates that are costly to apply, and readers who tolerate some age.
const (
	applyCost                   = time.Millisecond
	burst, burstEvery           = 200, 500 * time.Millisecond
	refrescoKeys, refrescoUsers = 4, 4
	thinkFor                    = 20 * time.Millisecond
)

func refrescoEntries() (entries []entry) {
	strategies := []struct {
		name string
		freshness.Config
	}{
		{"demand", freshness.Config{}},
		{"every=100ms", freshness.Config{Every: 100 * time.Millisecond}},
		{"every=100ms+wait", freshness.Config{Every: 100 * time.Millisecond, Wait: true}},
	}
	ages := []time.Duration{0, 100 * time.Millisecond, 200 * time.Millisecond, 400 * time.Millisecond, 2 * time.Second}
	for _, s := range strategies {
		for _, age := range ages {
			run := func(p *processes, note noter) error {
				mean, err := refresco(p, s.Config, age)
				note(figure{fmt.Sprint("Refresco: a read within age=", age), "µs"}, float64(mean.Microseconds()))
				return err
			}
			entries = append(entries, entry{fmt.Sprint("refresco/", age), s.name, nil, 1, run})
		}
	}
	return entries
}

// costly waits for each update that a replica applies, as a database would for its disk.
type costly struct{}

func (costly) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e layers.Apply) {
		if !e.Own {
			time.Sleep(applyCost)
		}
		stack.Up(p, e)
	})
	return nil
}

// startLazy returns a master and three replicas, all in this process.
func startLazy(p *processes, strategy freshness.Config) (*register.Array, []register.Replica, error) {
	addrs, err := freeAddrs(4)
	if err != nil {
		return nil, nil, err
	}
	group := rand.Text()
	panels := make([]*control.Panel, len(addrs))
	arrays := make([]*register.Array, len(addrs))
	for i, addr := range addrs {
		panels[i] = control.New()
		arrays[i] = register.New(register.Config{Size: refrescoKeys})
		s, err := stack.NewWith(stack.Options{Logger: slog.New(slog.DiscardHandler)},
			transport.New(transport.Config{Bind: addr, Group: group}),
			gossip.New(gossip.Config{Seeds: addrs}),
			reliable.New(),
			vsync.New(vsync.Config{Expect: len(addrs)}),
			sequencer.New(),
			statetransfer.New(),
			propagation.New(propagation.Config{Mode: "lazy", Barrier: true}),
			primary.New(),
			freshness.New(strategy),
			costly{},
			panels[i],
			arrays[i],
		)
		if err != nil {
			return nil, nil, err
		}
		p.keep(s)
		if err := s.Start(); err != nil {
			return nil, nil, err
		}
	}
	var master *register.Array
	var replicas []register.Replica
	for i, panel := range panels {
		status, err := panel.Await(p.ctx, func(s control.Status) bool { return s.State == view.Serving })
		if err != nil {
			return nil, nil, err
		}
		if status.View.Leader().Name == status.Name {
			master = arrays[i]
		} else {
			replicas = append(replicas, arrays[i])
		}
	}
	return master, replicas, nil
}

// refresco returns the mean time of a read.
func refresco(p *processes, strategy freshness.Config, age time.Duration) (time.Duration, error) {
	master, replicas, err := startLazy(p, strategy)
	if err != nil {
		return 0, err
	}
	running, stop := context.WithTimeout(p.ctx, 3**duration)
	defer stop()
	router := register.NewRouter(register.RouterConfig{Replicas: replicas})
	var users errgroup.Group
	var total, reads atomic.Int64
	users.Go(func() (err error) {
		for ; err == nil && running.Err() == nil; time.Sleep(burstEvery) {
			ops := make([]register.Op, burst)
			for i := range ops {
				ops[i] = register.Op{Kind: register.OpAdd, Index: i % refrescoKeys, Value: 1}
			}
			err = master.Submit(p.ctx, ops...).Wait(p.ctx)[0].Err
		}
		return err
	})
	for range refrescoUsers {
		users.Go(func() (err error) {
			for ; err == nil && running.Err() == nil; time.Sleep(random.N(2 * thinkFor)) {
				began := time.Now()
				_, err = router.ReadWithin(p.ctx, layers.Staleness{Age: &age}, random.N(refrescoKeys))
				total.Add(int64(time.Since(began)))
				reads.Add(1)
			}
			return err
		})
	}
	if err := users.Wait(); err != nil || reads.Load() == 0 {
		return 0, errors.Join(err, errors.New("the reads have not gone through"))
	}
	return time.Duration(total.Load() / reads.Load()), nil
}
