// Pilha is a member of the benchmark: apps/group with its defaults, on the stack
// Total or, given the argument "durable", on Durable.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/bench/member"
)

type system struct{ *group.Group }

func main() {
	slog.SetLogLoggerLevel(slog.LevelWarn)
	member.Main(start)
}

func start(c member.Config, sequence *member.Sequence) (member.System, error) {
	cfg := group.Config{Bind: c.Addrs[c.Index], Seeds: c.Addrs, Expect: len(c.Addrs)}
	layers := group.Total(cfg)
	if slices.Contains(os.Args, "durable") {
		layers = group.Durable(cfg, c.Dir)
	}
	g, err := group.Join(context.Background(), layers)
	for members := 0; err == nil && members < len(c.Addrs); {
		var e group.Event
		e, err = g.Receive(context.Background())
		members = len(e.View.Members)
	}
	if err != nil {
		return nil, err
	}
	go func() {
		for {
			e, err := g.Receive(context.Background())
			if err != nil || e.Kind != group.Message {
				fmt.Fprintln(os.Stderr, "the group has changed:", e.Kind, e.View, err)
				os.Exit(1)
			}
			sequence.Deliver(e.Data)
		}
	}()
	return system{g}, nil
}

func (s system) Leads() bool { return s.View().Leader().ID == s.Self().ID }

func (s system) Flood(next func() []byte) error {
	for msg := next(); msg != nil; msg = next() {
		if _, err := s.Submit(context.Background(), msg); err != nil {
			return err
		}
	}
	return nil
}

func (s system) Send(msg []byte) error { return s.Broadcast(context.Background(), msg) }
