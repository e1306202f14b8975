package group_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/view"
)

// twoMembers returns the members of a group on loopback.
func twoMembers(b *testing.B) (first, second *group.Group) {
	cfg := group.Config{Bind: "127.0.0.1:0", Group: rand.Text()}
	join := func() *group.Group {
		g, err := group.Join(b.Context(), group.Total(cfg))
		require.NoError(b, err)
		b.Cleanup(func() { _ = g.Close() })
		cfg.Seeds = []string{g.Self().Addr.String()}
		return g
	}
	first = join()
	second = join()
	for e := (group.Event{}); len(e.View.Members) < 2; {
		var err error
		e, err = first.Receive(b.Context())
		require.NoError(b, err)
	}
	return first, second
}

// measure has several callers share b.N round trips.
func measure(b *testing.B, callers int, roundTrip func(caller int) error) {
	var started atomic.Int64
	var all sync.WaitGroup
	b.ReportAllocs()
	b.ResetTimer()
	for caller := range callers {
		all.Go(func() {
			for started.Add(1) <= int64(b.N) {
				if err := roundTrip(caller); err != nil {
					assert.NoError(b, err)
					return
				}
			}
		})
	}
	all.Wait()
	b.StopTimer()
}

// BenchmarkRoundTrip compares Ask with the same exchange made of two Sends.
func BenchmarkRoundTrip(b *testing.B) {
	for _, callers := range []int{1, 64} {
		b.Run(fmt.Sprint("callers=", callers, "/by=Ask"), func(b *testing.B) { benchmarkAsk(b, callers) })
		b.Run(fmt.Sprint("callers=", callers, "/by=Send"), func(b *testing.B) { benchmarkSends(b, callers) })
	}
}

func benchmarkAsk(b *testing.B, callers int) {
	asker, responder := twoMembers(b)
	responder.Handle(func(_ context.Context, _ view.Member, request []byte) ([]byte, error) { return request, nil })
	ctx, to, request := b.Context(), responder.Self().ID, make([]byte, 64)
	measure(b, callers, func(int) error {
		_, err := asker.Ask(ctx, to, request)
		return err
	})
}

func benchmarkSends(b *testing.B, callers int) {
	asker, responder := twoMembers(b)
	ctx, to := b.Context(), responder.Self().ID
	onDirect := func(g *group.Group, fn func(group.Event)) {
		for e, err := g.Receive(ctx); err == nil; e, err = g.Receive(ctx) {
			if e.Kind == group.Direct {
				fn(e)
			}
		}
	}
	go onDirect(responder, func(e group.Event) { _ = responder.Send(ctx, e.From.ID, e.Data) })

	// A lone caller receives its own answer. Several need a goroutine that gives each its own.
	answered := make([]chan struct{}, callers)
	for i := range answered {
		answered[i] = make(chan struct{}, 1)
	}
	if callers > 1 {
		go onDirect(asker, func(e group.Event) { answered[e.Data[0]] <- struct{}{} })
	}
	measure(b, callers, func(caller int) error {
		err := asker.Send(ctx, to, append(make([]byte, 0, 64), byte(caller))[:64])
		if err != nil {
			return err
		}
		if callers > 1 {
			<-answered[caller]
			return nil
		}
		_, err = asker.Receive(ctx)
		return err
	})
}

// BenchmarkReplica measures the calls of a lone replica, which is the cost of this package and the layers.
func BenchmarkReplica(b *testing.B) {
	cfg := group.Config{Bind: "127.0.0.1:0", Group: rand.Text()}
	r, err := group.Replicate(b.Context(), &journal{}, group.Total(cfg))
	require.NoError(b, err)
	defer func() { _ = r.Close() }()
	ctx, command := b.Context(), make([]byte, 64)
	b.Run("Do", func(b *testing.B) {
		measure(b, 64, func(int) error {
			_, err := r.Do(ctx, command)
			return err
		})
	})
	b.Run("Read", func(b *testing.B) { measure(b, 64, func(int) error { return r.Read(ctx, func() {}) }) })
	b.Run("ReadLocal", func(b *testing.B) { measure(b, 1, func(int) error { return r.ReadLocal(ctx, func() {}) }) })
}
