package compress

import (
	"bytes"
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

var text = bytes.Repeat([]byte("the same words again, "), 10_000)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func attached(t *testing.T) *layer {
	l := &layer{}
	_, err := stack.New(append(group.FIFO(group.Config{}), l)...)
	require.NoError(t, err)
	return l
}

func TestItWorksOnTheReadyMadeStacks(t *testing.T) {
	for name, declare := range map[string]func(group.Config, string) []stack.Layer{
		"FIFO":    func(c group.Config, _ string) []stack.Layer { return group.FIFO(c) },
		"Total":   func(c group.Config, _ string) []stack.Layer { return group.Total(c) },
		"Durable": group.Durable,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			join := func(seeds ...string) *group.Group {
				cfg := group.Config{Bind: "127.0.0.1:0", Group: name, Seeds: seeds, SuspectAfter: 10 * time.Second}
				g, err := group.Join(ctx, append(declare(cfg, t.TempDir()), New()))
				require.NoError(t, err)
				t.Cleanup(func() { _ = g.Close() })
				return g
			}
			a := join()
			b := join(a.Self().Addr.String())
			for _, want := range [][]byte{text, []byte("short"), noise(layers.MaxPayload)} {
				require.NoError(t, b.Broadcast(ctx, want))
				var e group.Event
				for e.Kind != group.Message {
					var err error
					e, err = a.Receive(ctx)
					require.NoError(t, err)
				}
				require.True(t, bytes.Equal(want, e.Data))
			}
			report, err := b.Report(ctx)
			require.NoError(t, err)
			assert.Greater(t, report.Samples("saved_bytes_total")[0].Value, 0.9*float64(len(text)))
		})
	}
}

// An app is the simulated stack's top layer.
type app struct {
	port      *stack.Port
	delivered int
}

func (a *app) Attach(p *stack.Port) error {
	a.port = p
	stack.OnUp(p, func(layers.Deliver) { a.delivered++ })
	return nil
}

// The tap stands above the layer, and so checks that each message comes out as it went in.
func TestItKeepsViewSynchronyAndSendsLess(t *testing.T) {
	for seed := range uint64(10) {
		apps := map[string]*app{"a": {}, "b": {}, "c": {}}
		g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
			c := m.Command
			membership := vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect})
			return []stack.Layer{reliable.New(), membership, New(), m.CastTap(), apps[c.Name]}
		})
		g.StartAll("a", "b", "c")
		require.True(t, g.Settle(time.Minute))
		before := g.Member("a").Sent()
		port := apps["a"].port
		for _, data := range [][]byte{text, nil, noise(1000)} {
			cast := layers.Cast{Msg: stack.NewMessage(data)}
			cast.Msg.Push(seed) // a header of a layer above
			require.NoError(t, port.Post(t.Context(), func() { stack.Down(port, cast) }))
		}
		g.Member("a").Wake()
		g.Member("c").Crash()
		g.Run(2 * time.Second)
		require.NoError(t, g.Check())
		assert.Equal(t, 3, apps["b"].delivered)
		assert.Less(t, g.Member("a").Sent()-before, len(text)/4)
	}
}

func TestAnIncompressibleMessageGrowsByOneByte(t *testing.T) {
	l := attached(t)
	for _, size := range []int{0, minSize - 1, minSize, 100_000} {
		msg := l.compress(stack.NewMessage(noise(size)))
		assert.Equal(t, size+1, msg.Len())
	}
}

func TestDecompressionIsBounded(t *testing.T) {
	l := attached(t)
	packed := l.compress(stack.NewMessage(text))
	_, _ = packed.Pop()
	claiming := func(size int, body []byte) stack.Message {
		msg := stack.NewMessage(body)
		msg.Push(uint64(size))
		return msg
	}
	for want, msg := range map[string]stack.Message{
		"no header":         {},
		"over the limit":    claiming(maxSize+1, packed.Bytes()),
		"the 100 bytes":     claiming(100, packed.Bytes()),
		"the 1000000 bytes": claiming(1_000_000, packed.Bytes()),
		"unexpected EOF":    claiming(len(text), packed.Bytes()[:50]),
	} {
		_, err := decompress(msg)
		assert.ErrorContains(t, err, want)
	}
}
