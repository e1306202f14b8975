package simulated

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// In these fuzzers, some bytes of one datagram of a sample run are replaced. What is left of the real
// datagram carries them through the layers below, to the decoder that they are meant for. Members
// trust each other, so the group may come to harm, but no layer may panic.

func FuzzAMembersMessage(f *testing.F) { fuzzMember(f, registerSample(1, false)) }

func FuzzADurableMembersMessage(f *testing.F) { fuzzMember(f, registerSample(1, true)) }

func FuzzAKVServersMessage(f *testing.F) { fuzzMember(f, kvSample) }

func FuzzAQuorumsMessage(f *testing.F) { fuzzMember(f, quorumSample) }

func FuzzAnOptimistsMessage(f *testing.F) { fuzzMember(f, optimisticSample) }

func FuzzALazyMembersMessage(f *testing.F) { fuzzMember(f, lazyTimestampSample) }

// isInCorpus reports whether datagram i of a sample run becomes an input. Each input costs a whole
// run, so -short takes only some.
func isInCorpus(i int) bool { return !testing.Short() || i%25 == 0 }

func fuzzMember(f *testing.F, run sampleRun) {
	all := traffic(f, run, level.Latest)
	for i, data := range all {
		if isInCorpus(i) {
			nearTheEnd := (len(data) - 1 - i%12) & 0xffff
			f.Add(uint16(i), uint16(nearTheEnd), uint8(1), []byte{byte(i)})
		}
	}
	// In datagram number which, drop bytes from offset at on are replaced by patch.
	f.Fuzz(func(t *testing.T, which, at uint16, drop uint8, patch []byte) {
		arrived := 0
		nodes := run(t, level.Latest, func(d layers.Datagram) layers.Datagram {
			if arrived == int(which)%len(all) {
				data := d.Msg.Bytes()
				from := int(at) % len(data)
				to := min(from+int(drop), len(data))
				d.Msg = stack.NewMessage(slices.Concat(data[:from], patch, data[to:]))
			}
			arrived++
			return d
		})
		for _, n := range nodes {
			var crash *stack.PanicError
			if errors.As(n.Err(), &crash) {
				t.Fatalf("%v\n%s", crash, crash.Trace)
			}
		}
	})
}

// In these fuzzers a stranger, who does not know the group's identity or its incarnations, sends
// anything, from a member's address or its own. Nothing may change.

func FuzzAStrangersMessage(f *testing.F) { fuzzStranger(f, false) }

func FuzzAStrangersMessageToADurableGroup(f *testing.F) { fuzzStranger(f, true) }

func fuzzStranger(f *testing.F, durable bool) {
	// The corpus is the traffic of another seed, and so of another group.
	for i, data := range traffic(f, registerSample(2, durable), level.Latest) {
		if isInCorpus(i) {
			f.Add(uint16(i), data[:min(len(data), 2000)])
		}
	}
	f.Fuzz(func(t *testing.T, choice uint16, data []byte) {
		s := sim.New(sim.Config{Seed: 1})
		survivors := runRegisters(t, s, durable, level.Latest, passUnchanged)[1:]
		senders := []netip.AddrPort{s.Addr("a"), s.Addr("b"), s.Addr("c"), s.Addr("stranger")}
		target := survivors[choice%3]
		from := senders[choice/3%4]

		viewBefore := target.view
		stateBefore := target.array.Summary()
		require.Regexp(t, "^view \\d+:( [bcd]){3}$", viewBefore.String())
		port := target.network.port
		require.NoError(t, port.Post(expired, func() {
			stack.Up(port, layers.Datagram{Peer: from, Msg: stack.NewMessage(data)})
		}))
		target.node.Wake()
		s.Run(5 * time.Second)
		require.NoError(t, s.Check())
		require.Equal(t, viewBefore, target.view)
		require.Equal(t, stateBefore, target.array.Summary())
	})
}
