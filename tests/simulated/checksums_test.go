package simulated

import (
	"bytes"
	"flag"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/layers/sim"
)

var checksums = flag.Bool("checksums", false,
	"print checksums of each run, to show that a change to the code has not changed its behaviour")

// traceSums takes in a trace, one line in each call of Write.
type traceSums struct {
	data *xxhash.Digest // of the lines for frames and stored records, with their times
	all  *xxhash.Digest // of all lines, and so of the logs too
}

func (s traceSums) Write(line []byte) (int, error) {
	_, afterTime, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	if bytes.HasPrefix(afterTime, []byte("frame ")) || bytes.HasPrefix(afterTime, []byte("record ")) {
		_, _ = s.data.Write(line) // it cannot fail
	}
	return s.all.Write(line)
}

// sumTrace has the run traced into checksums, if the flag asks for that. The function that it
// returns prints them under the name of the run.
func sumTrace(cfg *sim.Config) (printAs func(name string)) {
	if !*checksums {
		return func(string) {}
	}
	sums := traceSums{data: xxhash.New(), all: xxhash.New()}
	cfg.Trace = sums
	cfg.TraceFrames = true
	return func(name string) {
		fmt.Printf("checksum %s data=%016x all=%016x\n", name, sums.data.Sum64(), sums.all.Sum64())
	}
}
