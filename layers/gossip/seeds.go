package gossip

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/pilha-go/pilha/internal/address"
)

// A seedResolver keeps the seeds' addresses in the address book up to date.
type seedResolver struct {
	seeds      []address.Target
	preferIPv4 bool
	book       *addressBook
	log        *slog.Logger

	mu       sync.Mutex
	addrs    [][]netip.AddrPort // for each seed, the last addresses that it has resolved to
	problems []string           // for each seed, why its last lookup has failed, or ""
}

func newSeedResolver(seeds []address.Target, preferIPv4 bool, book *addressBook, log *slog.Logger) *seedResolver {
	r := &seedResolver{
		seeds:      seeds,
		preferIPv4: preferIPv4,
		book:       book,
		log:        log,
		addrs:      make([][]netip.AddrPort, len(seeds)),
		problems:   make([]string, len(seeds)),
	}
	for i, seed := range seeds {
		if _, literal := seed.Literal(); !literal {
			r.problems[i] = fmt.Sprintf("seed %s has not been resolved yet: "+
				"the name service is slow to answer", seed.Host)
		}
	}
	r.publish()
	return r
}

// keepResolving looks seed i up again and again, until ctx ends. Each seed has a goroutine of its
// own, so that a slow name does not hold up the others.
func (r *seedResolver) keepResolving(ctx context.Context, i int) {
	for {
		found, err := r.seeds[i].Resolve(ctx, r.preferIPv4)
		r.record(ctx, i, found, err)
		waitToRetry(ctx, r.book.hasNoPeers(), nil)
		if ctx.Err() != nil {
			return
		}
	}
}

// record takes in the outcome of a lookup. After a failure, the seed keeps its last addresses.
func (r *seedResolver) record(ctx context.Context, i int, found []netip.AddrPort, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.addrs[i] = found
		r.problems[i] = ""
	} else {
		problem := "seed " + err.Error()
		if problem != r.problems[i] && ctx.Err() == nil {
			r.log.Info("cannot resolve a seed", "why", err)
		}
		r.problems[i] = problem
	}
	r.publish()
}

// publish writes the addresses and problems of all seeds to the address book.
func (r *seedResolver) publish() {
	addrs := address.Distinct(slices.Concat(r.addrs...))
	problems := slices.DeleteFunc(slices.Clone(r.problems), func(p string) bool { return p == "" })
	r.book.setSeeds(addrs, strings.Join(problems, "; "))
}
