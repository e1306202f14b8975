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
	// Patience is how long the router waits for the other replicas' costs, once it has the first.
	// A replica that takes longer counts as the busiest. The default is 2 ms.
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
	cfg.Replicas = slices.Clone(cfg.Replicas)
	cfg.ReadCost = cmp.Or(cfg.ReadCost, 1)
	cfg.Patience = cmp.Or(cfg.Patience, 2*time.Millisecond)
	return &Router{cfg: cfg, load: make([]int, len(cfg.Replicas))}
}

// A quote is a replica's answer to what a read would cost.
type quote struct {
	replica int // an index into RouterConfig.Replicas
	cost    int
	err     error
}

// A poll gathers the quotes for one read.
type poll struct {
	answers     chan quote
	outstanding int     // how many replicas have not answered
	quotes      []quote // those of the replicas that have answered, and have not been tried
	lastErr     error   // the latest ErrUnavailable
}

// gather waits for a quote, and then for the outstanding ones for as long as patience lasts. It
// returns any error other than ErrUnavailable.
func (p *poll) gather(patience time.Duration) error {
	var timeout <-chan time.Time
	for p.outstanding > 0 {
		if timeout == nil && len(p.quotes) > 0 {
			timeout = time.After(patience)
		}
		select {
		case <-timeout:
			return nil
		case q := <-p.answers:
			p.outstanding--
			switch {
			case q.err == nil:
				p.quotes = append(p.quotes, q)
			case errors.Is(q.err, ErrUnavailable):
				p.lastErr = q.err
			default:
				return q.err
			}
		}
	}
	return nil
}

// ReadWithin calls [Array.ReadWithin] on the best replica, or on the next best if that one is
// unavailable.
func (r *Router) ReadWithin(ctx context.Context, within layers.Staleness, indexes ...int) ([]int64, error) {
	// The goroutines that ask for quotes may outlive this call, so they get copies.
	within = cloneBounds(within)
	indexes = slices.Clone(indexes)
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	p := r.startPoll(asking, within, indexes)
	for {
		if err := p.gather(r.cfg.Patience); err != nil {
			return nil, err
		}
		if len(p.quotes) == 0 {
			return nil, p.lastErr
		}
		best := r.reserveBest(p.quotes)
		p.quotes = p.quotes[1:]
		values, err := r.readAt(ctx, best, within, indexes)
		if !errors.Is(err, ErrUnavailable) {
			return values, err
		}
		p.lastErr = err
	}
}

// startPoll asks every replica for its cost.
func (r *Router) startPoll(ctx context.Context, within layers.Staleness, indexes []int) poll {
	answers := make(chan quote, len(r.cfg.Replicas))
	for i, replica := range r.cfg.Replicas {
		go func() {
			cost, err := replica.RefreshCost(ctx, within, indexes...)
			answers <- quote{replica: i, cost: cost + r.cfg.ReadCost, err: err}
		}()
	}
	return poll{
		answers:     answers,
		outstanding: len(r.cfg.Replicas),
		lastErr:     fmt.Errorf("%w: the router has no replica", ErrUnavailable),
	}
}

// reserveBest sorts quotes by cost plus load, and returns the first. It adds that quote's cost to
// its replica's load.
func (r *Router) reserveBest(quotes []quote) quote {
	r.mu.Lock()
	defer r.mu.Unlock()
	total := func(q quote) int { return q.cost + r.load[q.replica] }
	slices.SortFunc(quotes, func(a, b quote) int {
		return cmp.Or(cmp.Compare(total(a), total(b)), cmp.Compare(a.replica, b.replica))
	})
	best := quotes[0]
	r.load[best.replica] += best.cost
	return best
}

// readAt reads at a replica that has been reserved, and then takes the cost off its load.
func (r *Router) readAt(ctx context.Context, q quote, within layers.Staleness, indexes []int) ([]int64, error) {
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.load[q.replica] -= q.cost
	}()
	return r.cfg.Replicas[q.replica].ReadWithin(ctx, within, indexes...)
}
