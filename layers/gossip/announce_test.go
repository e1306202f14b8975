package gossip_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/view"
)

// A scrambler rewrites every datagram.
type scrambler struct{ name string }

func (s scrambler) Spec() stack.Spec { return stack.Spec{Name: s.name} }

func (scrambler) Attach(p *stack.Port) error {
	scramble := func(d layers.Datagram) layers.Datagram {
		data := d.Msg.AppendTo(nil)
		for i := range data {
			data[i] ^= 0x5a
		}
		return layers.Datagram{Peer: d.Peer, Msg: stack.NewMessage(data)}
	}
	stack.OnDown(p, func(d layers.Datagram) { stack.Down(p, scramble(d)) })
	stack.OnUp(p, func(d layers.Datagram) { stack.Up(p, scramble(d)) })
	return nil
}

// A moded is a layer that has a mode and does nothing.
type moded struct{ mode string }

func (m moded) Spec() stack.Spec {
	return stack.Spec{Name: m.mode, Settings: stack.Settings{{Name: "mode", Value: m.mode}}}
}

func (moded) Attach(*stack.Port) error { return nil }

// A process is a stack on loopback, and its own top layer.
type process struct {
	t      *testing.T
	stack  *stack.Stack
	port   *stack.Port
	status view.Status
}

func (pr *process) Spec() stack.Spec { return stack.Spec{Name: "app"} }

func (pr *process) Attach(p *stack.Port) error {
	pr.port = p
	stack.OnUp(p, func(s view.Status) { pr.status = s })
	stack.OnUp(p, func(layers.Reach) { stack.Down(p, view.CaughtUp{}) })
	return nil
}

// await returns the first status that is as wanted.
func (pr *process) await(wanted func(view.Status) bool) (status view.Status) {
	pr.t.Helper()
	require.Eventually(pr.t, func() bool {
		answer := make(chan view.Status, 1)
		_ = pr.port.Post(context.Background(), func() { answer <- pr.status })
		select {
		case status = <-answer:
			return wanted(status)
		case <-pr.stack.Done():
			return true
		}
	}, time.Minute, 10*time.Millisecond)
	require.NoError(pr.t, pr.stack.Err())
	return status
}

func serving(s view.Status) bool { return s.State == view.Serving }

func saying(text string) func(view.Status) bool {
	return func(s view.Status) bool { return strings.Contains(s.Reason, text) }
}

func (pr *process) refusal() string {
	pr.t.Helper()
	select {
	case <-pr.stack.Done():
	case <-time.After(time.Minute):
	}
	var refused *view.RefusedError
	require.ErrorAs(pr.t, pr.stack.Close(), &refused)
	return refused.Reason
}

// start runs a process, with any extra layers right above its transport.
func start(t *testing.T, kind string, expect int, seed *process, extra ...stack.Layer) *process {
	var seeds []string
	if seed != nil {
		seeds = append(seeds, seed.await(func(s view.Status) bool { return s.Addr.IsValid() }).Addr.String())
	}
	all := []stack.Layer{transport.New(transport.Config{Bind: "127.0.0.1:0"})}
	all = append(all, extra...)
	all = append(all, gossip.New(gossip.Config{Seeds: seeds}), reliable.New())
	switch kind {
	case "vsync":
		all = append(all, vsync.New(vsync.Config{Expect: expect}))
	case "raft":
		all = append(all, disk.New(disk.Config{Dir: t.TempDir()}), raft.New(raft.Config{Expect: expect}))
	case "mesh":
		all = append(all, mesh.New(mesh.Config{Expect: expect}))
	}
	pr := &process{t: t}
	var err error
	pr.stack, err = stack.New(append(all, pr)...)
	require.NoError(t, err)
	require.NoError(t, pr.stack.Start())
	t.Cleanup(func() { _ = pr.stack.Close() })
	return pr
}

func TestProcessesThatDifferInALayerForDatagramsAreToldSo(t *testing.T) {
	for _, kind := range []string{"vsync", "raft", "mesh"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			scramble := scrambler{"scramble"}
			scrambled := start(t, kind, 0, nil, scramble)
			plain := start(t, kind, 0, nil, moded{"one"})
			waiting := start(t, kind, 2, nil, scramble)
			alsoWaiting := start(t, kind, 2, waiting)

			// These start before their seed has founded its group.
			lacking := start(t, kind, 0, scrambled)
			expecting := start(t, kind, 3, scrambled)
			having := start(t, kind, 0, plain, scramble, moded{"one"})
			otherMode := start(t, kind, 0, plain, moded{"two"})
			longName := start(t, kind, 0, plain, scrambler{strings.Repeat("long", 200)})
			scrambled.await(serving)
			late := start(t, kind, 2, scrambled)

			for _, pr := range []*process{lacking, expecting, late} {
				assert.Contains(t, pr.refusal(), `in the group, so this server lacks "scramble" (met at 127.0.0.1:`)
			}
			assert.Contains(t, having.refusal(), `only this server has "scramble"`)
			assert.Contains(t, otherMode.refusal(), `mode is "two" here but "one" in the group`)
			assert.Contains(t, longName.refusal(), `..." here but "transport one gossip`)

			// With no group, neither side is in the wrong, so both wait.
			waiting.await(saying(`only this server has "scramble"`))
			status := alsoWaiting.await(saying(`lacks "scramble"`))
			assert.NotContains(t, status.Reason, "does not answer")
			scrambled.await(serving)
			plain.await(serving)
		})
	}
}
