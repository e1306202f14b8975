package simulated

import (
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/level"
)

var update = flag.Bool("update", false, "write the samples of the wire formats afresh")

// The files in testdata hold the datagrams of each sample run, at each feature level. A file changes
// with the formats, and also with what is sent when. Before you write one afresh, make sure that the
// release of that level can still understand every message.
func TestTheWireFormatsHaveNotChanged(t *testing.T) {
	for name, run := range map[string]sampleRun{
		"memory":         registerSample(1, false),
		"raft":           registerSample(1, true),
		"causal":         causalSample,
		"graph":          graphSample,
		"kv":             kvSample,
		"quorum":         quorumSample,
		"optimistic":     optimisticSample,
		"lazy-timestamp": lazyTimestampSample,
	} {
		for highest := level.First; highest <= level.Latest; highest++ {
			t.Run(fmt.Sprint(name, " at level ", highest), func(t *testing.T) {
				file := filepath.Join("testdata", fmt.Sprint("wire-", highest), name+".txt")
				sample := sampleOf(traffic(t, run, highest))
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

// sampleOf lists each datagram once, in hexadecimal. Of a long one it gives the beginning, the
// length and a checksum.
func sampleOf(datagrams [][]byte) string {
	const longest = 48
	var sample strings.Builder
	seen := map[string]bool{}
	for _, data := range datagrams {
		if seen[string(data)] {
			continue
		}
		seen[string(data)] = true
		if len(data) > longest {
			fmt.Fprintf(&sample, "%x %d %08x\n", data[:longest], len(data), crc32.ChecksumIEEE(data))
		} else {
			fmt.Fprintf(&sample, "%x\n", data)
		}
	}
	return sample.String()
}
