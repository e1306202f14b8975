package simulated

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/totalorder/timestamp"
	"github.com/pilha-go/pilha/view"
)

// A meddler sits right above the network, and sees each datagram that arrives.
type meddler struct {
	port *stack.Port
	see  func(d layers.Datagram) layers.Datagram
	view view.View
}

func (m *meddler) Attach(p *stack.Port) error {
	m.port = p
	stack.OnUp(p, func(d layers.Datagram) { stack.Up(p, m.see(d)) })
	return nil
}

type viewer struct{ *meddler }

func (v viewer) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) { v.view = e.View })
	return nil
}

// A play is a short life of a group in which every kind of message is sent: a
// founding, writes and reads, a join, and a view change with something to flush.
type play struct {
	*sim.Sim
	nodes    []*sim.Node
	meddlers []*meddler
	arrays   []*register.Array
}

func perform(t testing.TB, seed uint64, durable bool, highest int, see func(layers.Datagram) layers.Datagram) *play {
	p := &play{Sim: sim.New(sim.Config{Seed: seed})}
	limitLevel(p.Sim, highest, "a b c d")
	start := func(name string) {
		m, array := &meddler{see: see}, register.New(register.Config{Size: 4})
		lower, upper := vsync.New(vsync.Config{Name: name, Expect: 3}), sequencer.New()
		if durable {
			lower, upper = p.Disk(name).Layer(), raft.New(raft.Config{Name: name, Expect: 3, LogSize: 1000})
		}
		n, err := p.Start(name, words("a"), m, reliable.New(), lower, upper, statetransfer.New(), propagation.Atomic(), array, viewer{m})
		require.NoError(t, err)
		p.nodes, p.meddlers, p.arrays = append(p.nodes, n), append(p.meddlers, m), append(p.arrays, array)
	}
	call := func(i int, ops ...register.Op) {
		p.arrays[i].Submit(t.Context(), ops...)
		p.nodes[i].Wake()
		p.Run(10 * time.Millisecond)
	}
	start("a")
	start("b")
	start("c")
	p.Run(3100 * time.Millisecond)
	call(1, add(1), register.Op{Kind: register.OpCAS, Index: 3, Value: 2})
	call(2, read)
	start("d")
	p.Run(300 * time.Millisecond)
	p.Cut("a", "b")
	call(2, add(1))
	p.nodes[0].Crash()
	p.Reset("b", "a")
	p.Mend("a", "b")
	p.Run(500 * time.Millisecond)
	return p
}

// limitLevel has the next processes of those names support feature levels up to highest.
func limitLevel(s *sim.Sim, highest int, names string) {
	for _, name := range words(names) {
		s.MaxLevel(name, highest)
	}
}

// A performance shows see each datagram of a play at a feature level, and returns its processes.
type performance func(t testing.TB, highest int, see func(layers.Datagram) layers.Datagram) []*sim.Node

func ofRegisters(seed uint64, durable bool) performance {
	return func(t testing.TB, highest int, see func(layers.Datagram) layers.Datagram) []*sim.Node {
		return perform(t, seed, durable, highest, see).nodes
	}
}

// ofAStore has a founding, calls of every kind, a join with its copies, and a purge.
func ofAStore(_ testing.TB, highest int, see func(layers.Datagram) layers.Datagram) (nodes []*sim.Node) {
	w := newStore(sim.Config{Seed: 1}, inMemory, "a", "b")
	limitLevel(w.Sim, highest, "a b c")
	w.see, w.partition.Partitions, w.repair.KeepDeleted = see, 4, time.Millisecond
	w.start("a", "b")
	w.Run(3100 * time.Millisecond)
	for i, s := range w.servers {
		s.begin(setOp("k", "v"), setOp(fmt.Sprint(i), strings.Repeat("long", 100)), casOp("k", "v", "w"), getOp("k"), delOp("gone"))
	}
	w.Run(10 * time.Millisecond)
	w.start("c")
	w.Run(3 * time.Second)
	for _, s := range w.servers {
		nodes = append(nodes, s.Node)
	}
	return nodes
}

// ofCells has a founding, calls on all replicas at once, and a restart.
func ofCells(mode func(string) []stack.Layer) performance {
	return func(_ testing.TB, highest int, see func(layers.Datagram) layers.Datagram) (nodes []*sim.Node) {
		w := newCellGroup(sim.Config{Seed: 1}, "a", "b")
		limitLevel(w.Sim, highest, "a b")
		w.see, w.mode = see, mode
		w.start("a", "b")
		w.Run(3100 * time.Millisecond)
		for i, r := range w.replicas {
			r.begin(write(int64(i)), read)
		}
		w.Run(10 * time.Millisecond)
		w.at("b").Crash()
		w.start("b")
		w.Run(300 * time.Millisecond)
		return []*sim.Node{w.at("a").Node, w.at("b").Node}
	}
}

// ofLazyTimestamps has writes that are held back, over the preventive order.
func ofLazyTimestamps(t testing.TB, highest int, see func(layers.Datagram) layers.Datagram) (nodes []*sim.Node) {
	s, arrays := sim.New(sim.Config{Seed: 1}), []*register.Array{register.New(register.Config{Size: 4}), register.New(register.Config{Size: 4})}
	limitLevel(s, highest, "a b")
	for i, name := range words("a b") {
		below := []stack.Layer{&meddler{see: see}, reliable.New(), vsync.New(vsync.Config{Name: name, Expect: 2}), timestamp.New(timestamp.Config{}), statetransfer.New()}
		n, err := s.Start(name, words("a"), slices.Concat(below, modeLayers("lazy"), []stack.Layer{freshness.New(freshness.Config{}), arrays[i]})...)
		require.NoError(t, err)
		nodes = append(nodes, n)
	}
	s.Run(3100 * time.Millisecond)
	arrays[0].Submit(t.Context(), add(1), write(5))
	arrays[1].SubmitWithin(t.Context(), layers.Staleness{Delta: new(uint64(0))}, 0)
	for _, n := range nodes {
		n.Wake()
		s.Run(300 * time.Millisecond)
	}
	return nodes
}

// traffic returns the datagrams of a play, in the order in which they arrive.
func traffic(t testing.TB, play performance, highest int) (all [][]byte) {
	play(t, highest, func(d layers.Datagram) layers.Datagram {
		all = append(all, d.Msg.Bytes())
		return d
	})
	return all
}

// Some bytes of one datagram of a play are replaced. What is left of the real one
// carries them through the layers below to the decoder that they are meant for.
// Members trust each other, so the group may come to harm, but no layer may panic.
func FuzzAMembersMessage(f *testing.F) { fuzzMember(f, ofRegisters(1, false)) }

func FuzzADurableMembersMessage(f *testing.F) { fuzzMember(f, ofRegisters(1, true)) }

func FuzzAKVServersMessage(f *testing.F) { fuzzMember(f, ofAStore) }

func FuzzAQuorumsMessage(f *testing.F) {
	fuzzMember(f, ofCells(votes(quorum.Config{Total: 2, Read: 1}, nil)))
}

func FuzzAnOptimistsMessage(f *testing.F) {
	fuzzMember(f, ofCells(resolving(optimistic.Named("average"))))
}

func FuzzALazyMembersMessage(f *testing.F) { fuzzMember(f, ofLazyTimestamps) }

func fuzzMember(f *testing.F, play performance) {
	all := traffic(f, play, level.Latest)
	for i, data := range all {
		f.Add(uint16(i), uint16((len(data)-1-i%12)&0xffff), uint8(1), []byte{byte(i)})
	}
	f.Fuzz(func(t *testing.T, which, at uint16, drop uint8, patch []byte) {
		count := -1
		nodes := play(t, level.Latest, func(d layers.Datagram) layers.Datagram {
			if count++; count == int(which)%len(all) {
				data := d.Msg.Bytes()
				from := int(at) % len(data)
				d.Msg = stack.NewMessage(slices.Concat(data[:from], patch, data[min(from+int(drop), len(data)):]))
			}
			return d
		})
		for _, n := range nodes {
			if crash := (*stack.PanicError)(nil); errors.As(n.Err(), &crash) {
				t.Fatalf("%v\n%s", crash, crash.Trace)
			}
		}
	})
}

// A stranger, who does not know the group's identity or its incarnations, sends
// anything, from a member's address or its own. Nothing may change.
func FuzzAStrangersMessage(f *testing.F) { fuzzStranger(f, false) }

func FuzzAStrangersMessageToADurableGroup(f *testing.F) { fuzzStranger(f, true) }

func fuzzStranger(f *testing.F, durable bool) {
	for i, data := range traffic(f, ofRegisters(2, durable), level.Latest) {
		f.Add(uint16(i), data[:min(len(data), 2000)])
	}
	f.Fuzz(func(t *testing.T, choice uint16, data []byte) {
		p := perform(t, 1, durable, level.Latest, func(d layers.Datagram) layers.Datagram { return d })
		at := 1 + int(choice)%3
		from := []netip.AddrPort{p.Addr("a"), p.Addr("b"), p.Addr("c"), p.Addr("stranger")}[choice/3%4]
		target, before, contents := p.meddlers[at], p.meddlers[at].view, p.arrays[at].Summary()
		require.Regexp(t, "^view \\d+:( [bcd]){3}$", before.String())
		require.NoError(t, target.port.Post(expired, func() {
			stack.Up(target.port, layers.Datagram{Peer: from, Msg: stack.NewMessage(data)})
		}))
		p.nodes[at].Wake()
		p.Run(5 * time.Second)
		require.NoError(t, p.Check())
		require.Equal(t, before, target.view)
		require.Equal(t, contents, p.arrays[at].Summary())
	})
}
