package receipts_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/examples/receipts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// An app is the test's own top layer.
type app struct {
	port *stack.Port
	seen uint64
}

func (a *app) Attach(p *stack.Port) error {
	a.port = p
	stack.OnUp(p, func(e receipts.SeenByAll) { a.seen = e.Cast })
	return nil
}

func TestAReceiptWaitsForTheSlowestMemberOrItsExclusion(t *testing.T) {
	for seed := range uint64(20) {
		apps := map[string]*app{}
		g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
			c := m.Command
			apps[c.Name] = &app{}
			return []stack.Layer{
				reliable.New(), vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect}),
				receipts.New(), m.CastTap(), apps[c.Name],
			}
		})
		a := func() *app { return apps["a"] }
		cast := func() {
			require.NoError(t, a().port.Post(t.Context(), func() { stack.Down(a().port, layers.Cast{}) }))
			g.Member("a").Wake()
			g.Run(time.Second)
		}
		g.StartAll("a", "b", "c")
		require.True(t, g.Settle(time.Minute))
		cast()
		require.EqualValues(t, 1, a().seen)

		g.Member("c").Pause()
		cast()
		require.EqualValues(t, 1, a().seen, "c has not seen it")
		g.Run(10 * time.Second)
		require.EqualValues(t, 2, a().seen, "c is no longer in the view")
		require.NoError(t, g.Check())
	}
}

func TestItFitsIntoAReadyMadeStack(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cfg := group.Config{Bind: "127.0.0.1:0", Group: t.Name()}
	g, err := group.Join(ctx, append(group.FIFO(cfg), receipts.New()))
	require.NoError(t, err)
	defer func() { _ = g.Close() }()
	require.NoError(t, g.Broadcast(ctx, []byte("hello")))
	report, err := g.Report(ctx)
	require.NoError(t, err)
	require.True(t, slices.ContainsFunc(report, func(l stack.LayerReport) bool { return l.Name == "receipts" && l.Down > 0 }))
	require.Len(t, report.Samples("unseen_casts"), 1)
}
