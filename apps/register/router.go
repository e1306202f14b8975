package register

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/layers"
)

// A Replica is what a [Router] chooses among. An [Array] is one; for a regserver, the two
// methods are its commands COST and LER with WITHIN. An error that another replica might not
// give, such as a broken connection, must wrap [ErrUnavailable].
type Replica interface {
	RefreshCost(ctx context.Context, within layers.Staleness, indexes ...int) (int, error)
	ReadWithin(ctx context.Context, within layers.Staleness, indexes ...int) ([]int64, error)
}

// RouterConfig sets up a [Router].
type RouterConfig struct {
	Replicas []Replica
	// ReadCost is how many writes could be applied in the time of one read; by default 1.
	ReadCost int
	// Patience is how long a replica may take to name its cost once another has, before it counts
	// as the busiest; by default 2 ms.
	Patience time.Duration
}

// A Router sends each read to the lazy replica with the lowest refresh cost plus load. A
// replica's load is the cost of the reads that this router has under way there. It is safe for
// concurrent use.
type Router struct {
	cfg  RouterConfig
	mu   sync.Mutex
	load []int
}

// NewRouter returns a router.
func NewRouter(cfg RouterConfig) *Router {
	cfg.Replicas, cfg.ReadCost, cfg.Patience = slices.Clone(cfg.Replicas), cmp.Or(cfg.ReadCost, 1), cmp.Or(cfg.Patience, 2*time.Millisecond)
	return &Router{cfg: cfg, load: make([]int, len(cfg.Replicas))}
}

type quote struct {
	replica, cost int
	err           error
}

// ReadWithin is [Array.ReadWithin] at the best replica, or at the next if that is unavailable.
func (r *Router) ReadWithin(ctx context.Context, within layers.Staleness, indexes ...int) ([]int64, error) {
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, outstanding := make(chan quote, len(r.cfg.Replicas)), len(r.cfg.Replicas)
	within, indexes = cloneBounds(within), slices.Clone(indexes) // the askers may outlive the call
	for i, replica := range r.cfg.Replicas {
		go func() {
			cost, err := replica.RefreshCost(asking, within, indexes...)
			answers <- quote{i, cost + r.cfg.ReadCost, err}
		}()
	}
	var quotes []quote
	err := fmt.Errorf("%w: the router has no replica", ErrUnavailable)
	for outstanding+len(quotes) > 0 {
		for enough := (<-chan time.Time)(nil); outstanding > 0; {
			if enough == nil && len(quotes) > 0 {
				enough = time.After(r.cfg.Patience)
			}
			q, ok := receive(answers, enough)
			if !ok {
				break
			}
			if outstanding--; q.err == nil {
				quotes = append(quotes, q)
			} else if err = q.err; !errors.Is(err, ErrUnavailable) {
				return nil, err
			}
		}
		if len(quotes) == 0 {
			break
		}
		var values []int64
		if values, quotes, err = r.readAtBest(ctx, quotes, within, indexes); !errors.Is(err, ErrUnavailable) {
			return values, err
		}
	}
	return nil, err
}

func receive(answers <-chan quote, enough <-chan time.Time) (quote, bool) {
	select {
	case q := <-answers:
		return q, true
	case <-enough:
		return quote{}, false
	}
}

// readAtBest also returns the other quotes.
func (r *Router) readAtBest(ctx context.Context, quotes []quote, within layers.Staleness, indexes []int) ([]int64, []quote, error) {
	r.mu.Lock()
	slices.SortFunc(quotes, func(a, b quote) int {
		return cmp.Or(cmp.Compare(a.cost+r.load[a.replica], b.cost+r.load[b.replica]), cmp.Compare(a.replica, b.replica))
	})
	best := quotes[0]
	r.load[best.replica] += best.cost
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.load[best.replica] -= best.cost
	}()
	values, err := r.cfg.Replicas[best.replica].ReadWithin(ctx, within, indexes...)
	return values, quotes[1:], err
}
