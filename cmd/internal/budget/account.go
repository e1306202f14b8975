package budget

import "context"

// An Account is one client's share of a pool. It and its claims belong to one goroutine.
type Account struct {
	pool    *Pool
	holder  Holder
	total   int // of its claims
	charged int // what the pool counts of that; the pool's lock guards it
}

// Open returns a new account.
func (p *Pool) Open(h Holder) *Account { return &Account{pool: p, holder: h} }

// Close gives back all that the account holds.
func (a *Account) Close() {
	if a.total > Allowance {
		a.pool.release(a, a.total-Allowance)
	}
	a.total = 0
}

// NewClaim returns an empty claim. A claim on a nil account is always granted.
func (a *Account) NewClaim() Claim { return Claim{account: a} }

// A Claim is the room for one buffer. The zero value is on no account, and always granted.
type Claim struct {
	account *Account
	size    int
}

// Size returns how many bytes the claim has.
func (c *Claim) Size() int { return c.size }

// Roomy reports whether the pool is at most half full, so that a buffer may be kept for later.
func (c *Claim) Roomy() bool { return c.account == nil || c.account.pool.roomy.Load() }

// Need changes the claim's size. It waits for room until ctx ends, and then returns the cause.
func (c *Claim) Need(ctx context.Context, size int) error {
	if more := c.chargeFor(size); more > 0 {
		if err := c.account.pool.take(ctx, c.account, more); err != nil {
			return err
		}
	}
	c.record(size)
	return nil
}

// Want changes the claim's size if there is plenty of room, and reports whether it has.
func (c *Claim) Want(size int) bool {
	if more := c.chargeFor(size); more > 0 {
		granted := c.account.pool.tryTake(c.account, more)
		if !granted {
			return false
		}
	}
	c.record(size)
	return true
}

// Set changes the claim's size whether there is room or not. It is for a buffer that has shrunk,
// or that exists already.
func (c *Claim) Set(size int) {
	if more := c.chargeFor(size); more > 0 {
		c.account.pool.force(c.account, more)
	}
	c.record(size)
}

// chargeFor returns by how much a new size changes what the pool counts.
func (c *Claim) chargeFor(size int) int {
	if c.account == nil {
		return 0
	}
	total := c.account.total
	return max(total+size-c.size, Allowance) - max(total, Allowance)
}

// record sets the claim's size, and releases what it has shrunk by. The pool has already counted any growth.
func (c *Claim) record(size int) {
	if change := c.chargeFor(size); change < 0 {
		c.account.pool.release(c.account, -change)
	}
	if c.account != nil {
		c.account.total += size - c.size
	}
	c.size = size
}
