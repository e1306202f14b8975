// Package budget shares a fixed amount of memory among a server's clients.
//
// Each client has an [Account], and each of its buffers a [Claim] on that. A claim that does not fit
// waits. Clients that hold part of what they need could then wait for each other for ever, so one at a
// time may overdraw the pool, and that one never waits. Clients that stall while others wait are told
// to give their memory back.
package budget

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Allowance is what each account holds outside the pool, so that small commands never wait.
	Allowance = 16 << 10
	// smallOverdraft covers the buffers that a busy client keeps between its commands.
	smallOverdraft = 512 << 10
	// sweepEvery is how often the holders are asked to give memory back.
	sweepEvery = 100 * time.Millisecond
)

// A Holder is the client behind an account.
type Holder interface {
	// Reclaim asks for memory that is idle and, if the pool is short, for memory that a stalled
	// client holds. It must not block.
	Reclaim(short bool)
}

// A Pool is the memory that all accounts share. It is safe for concurrent use.
type Pool struct {
	limit int
	roomy atomic.Bool // the pool is at most half full

	mu        sync.Mutex
	used      int                   // bytes, apart from the overdraft
	overdrawn *Account              // the one account that may exceed the limit, or nil
	overdraft int                   // what it has taken since it was allowed to
	holders   map[*Account]struct{} // the accounts that are charged anything
	waiters   []*waiter             // the oldest first
	sweeping  bool                  // a sweep is scheduled
}

type waiter struct {
	account *Account
	bytes   int
	granted chan struct{}
}

// NewPool returns a pool of so many bytes.
func NewPool(limit int) *Pool {
	p := &Pool{limit: limit, holders: map[*Account]struct{}{}}
	p.roomy.Store(true)
	return p
}

// Limit returns the pool's size.
func (p *Pool) Limit() int { return p.limit }

// Used returns what the accounts hold, with any overdraft.
func (p *Pool) Used() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used + p.overdraft
}

// fits reports whether there is room for bytes that are needed. Large claims leave a quarter of the
// pool to the small ones.
func (p *Pool) fits(bytes int) bool {
	if bytes > p.limit/16 {
		return p.used+bytes <= p.limit/4*3
	}
	return p.used+bytes <= p.limit
}

// tryTake takes bytes that the account can do without. Those fill half of the pool at most.
func (p *Pool) tryTake(a *Account, bytes int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.waiters) > 0 || p.used+bytes > p.limit/2 {
		return false
	}
	p.charge(a, bytes)
	return true
}

// force counts bytes that are in use already.
func (p *Pool) force(a *Account, bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.charge(a, bytes)
}

// take waits until the account is granted bytes, or ctx ends.
func (p *Pool) take(ctx context.Context, a *Account, bytes int) error {
	w := &waiter{account: a, bytes: bytes, granted: make(chan struct{})}
	p.mu.Lock()
	p.waiters = append(p.waiters, w)
	p.grant()
	p.mu.Unlock()
	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.waiters, w)
	if i < 0 {
		return nil // it was granted meanwhile
	}
	p.waiters = slices.Delete(p.waiters, i, i+1)
	return context.Cause(ctx)
}

// release takes bytes back. They repay the account's overdraft first.
func (p *Pool) release(a *Account, bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a.charged -= bytes
	if a.charged == 0 {
		delete(p.holders, a)
	}
	isRepaid := false
	if p.overdrawn == a {
		repaid := min(bytes, p.overdraft)
		p.overdraft -= repaid
		bytes -= repaid
		isRepaid = p.overdraft <= smallOverdraft
	}
	p.used -= bytes
	// What is left of an overdraft moves into the pool as soon as it can, so that another may overdraw.
	if isRepaid || p.fits(p.overdraft) {
		p.used += p.overdraft
		p.overdrawn = nil
		p.overdraft = 0
	}
	p.roomy.Store(p.used <= p.limit/2)
	p.grant()
}

// charge counts bytes against an account. The caller holds the lock.
func (p *Pool) charge(a *Account, bytes int) {
	if p.overdrawn == a {
		p.overdraft += bytes
	} else {
		p.used += bytes
	}
	p.roomy.Store(p.used <= p.limit/2)
	a.charged += bytes
	p.holders[a] = struct{}{}
	if !p.sweeping {
		p.sweeping = true
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

// grant serves the smallest claims that fit. The oldest of the rest may overdraw, so none starves.
func (p *Pool) grant() {
	for len(p.waiters) > 0 {
		w := slices.MinFunc(p.waiters, func(a, b *waiter) int { return cmp.Compare(a.bytes, b.bytes) })
		if !p.fits(w.bytes) {
			break
		}
		p.serve(w)
	}
	if p.overdrawn == nil && len(p.waiters) > 0 {
		p.overdrawn = p.waiters[0].account
	}
	if i := slices.IndexFunc(p.waiters, func(w *waiter) bool { return w.account == p.overdrawn }); i >= 0 {
		p.serve(p.waiters[i])
	}
}

func (p *Pool) serve(w *waiter) {
	i := slices.Index(p.waiters, w)
	p.waiters = slices.Delete(p.waiters, i, i+1)
	p.charge(w.account, w.bytes)
	close(w.granted)
}

// sweep asks the holders for memory, and repeats for as long as there are any.
func (p *Pool) sweep() {
	p.mu.Lock()
	holders := slices.Collect(maps.Keys(p.holders))
	short := len(p.waiters) > 0 || p.used > p.limit
	p.sweeping = len(holders) > 0
	if p.sweeping {
		time.AfterFunc(sweepEvery, p.sweep)
	}
	p.mu.Unlock()
	for _, a := range holders {
		a.holder.Reclaim(short)
	}
}
