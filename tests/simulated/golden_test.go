package simulated

import (
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/transaction"
)

var update = flag.Bool("update", false, "write the samples of the wire formats afresh")

// ofAPair founds a group of two with layers above vsync, and has the second process act.
func ofAPair[A stack.Layer](declare func() ([]stack.Layer, A), act func(testing.TB, A)) performance {
	return func(t testing.TB, highest int, see func(layers.Datagram) layers.Datagram) (nodes []*sim.Node) {
		s := sim.New(sim.Config{Seed: 1})
		limitLevel(s, highest, "a b")
		var last A
		for _, name := range words("a b") {
			between, app := declare()
			below := []stack.Layer{&meddler{see: see}, reliable.New(), vsync.New(vsync.Config{Name: name, Expect: 2})}
			n, err := s.Start(name, words("a"), append(append(below, between...), app)...)
			require.NoError(t, err)
			nodes, last = append(nodes, n), app
		}
		s.Run(3100 * time.Millisecond)
		act(t, last)
		nodes[1].Wake()
		s.Run(300 * time.Millisecond)
		return nodes
	}
}

var ofCausalCasts = ofAPair(func() ([]stack.Layer, *talker) { return []stack.Layer{causal.New()}, &talker{} }, func(t testing.TB, a *talker) {
	require.NoError(t, a.port.Post(expired, func() { a.say(2, 4) }))
})

var ofAGraph = ofAPair(func() ([]stack.Layer, *graph.DB) {
	return []stack.Layer{sequencer.New(), statetransfer.New(), propagation.Atomic(), certify.New(certify.Config{})}, graph.New(graph.Config{})
}, func(t testing.TB, db *graph.DB) {
	tx, err := db.Begin(t.Context(), transaction.Serializable)
	require.NoError(t, err)
	require.NoError(t, tx.Create(graph.Item{ID: "n", Labels: []string{"L"}, Props: graph.Props{"p": graph.Int(1)}}))
	require.NoError(t, tx.Create(graph.Item{ID: "e", Type: "T", From: "n", To: "n"}))
	tx.Submit(t.Context())
})

// A sample has each datagram of a play once, in hexadecimal, and of a long one the beginning, the
// length and a checksum. There is one for each feature level. It also changes with what is sent when.
// Before you write one afresh, make sure that the release of that level can still understand every message.
func TestTheWireFormatsHaveNotChanged(t *testing.T) {
	for name, play := range map[string]performance{
		"memory": ofRegisters(1, false), "raft": ofRegisters(1, true), "causal": ofCausalCasts, "graph": ofAGraph, "kv": ofAStore,
		"quorum": ofCells(votes(quorum.Config{Total: 2, Read: 1}, nil)), "optimistic": ofCells(resolving(optimistic.Named("average"))),
		"lazy-timestamp": ofLazyTimestamps,
	} {
		for highest := level.First; highest <= level.Latest; highest++ {
			t.Run(fmt.Sprint(name, " at level ", highest), func(t *testing.T) {
				file := filepath.Join("testdata", fmt.Sprint("wire-", highest), name+".txt")
				sample := sampleOf(traffic(t, play, highest))
				if *update {
					require.NoError(t, os.WriteFile(file, []byte(sample), 0o600))
				}
				want, err := os.ReadFile(file)
				require.NoError(t, err)
				require.Equal(t, string(want), sample)
			})
		}
	}
}

func sampleOf(datagrams [][]byte) string {
	var sample strings.Builder
	seen := map[string]bool{}
	for _, data := range datagrams {
		if !seen[string(data)] && len(data) > 48 {
			fmt.Fprintf(&sample, "%x %d %08x\n", data[:48], len(data), crc32.ChecksumIEEE(data))
		} else if !seen[string(data)] {
			fmt.Fprintf(&sample, "%x\n", data)
		}
		seen[string(data)] = true
	}
	return sample.String()
}
