package graph

import (
	"runtime"
	"slices"

	"github.com/pilha-go/pilha/internal/keymap"
	"github.com/pilha-go/pilha/transaction"
)

// An index finds the items that have a key in any version that is kept, so a reader must
// look at the version that it sees. An item is in it once for each run of versions that
// have the key. Few of its bytes are pointers, so it costs the garbage collector little.
type index struct {
	// chains is in shards, so that none takes long to grow.
	chains [64]keymap.Map
	links  pool[link]
	// many has the keys with more than maxChain items, whose chains have only a count of
	// maxChain+1.
	many map[transaction.Key]map[handle]int32
}

// maxChain bounds a chain, which is searched to remove an item.
const maxChain = 128

// A chain with one item holds it in first. A longer one holds the place of its first link.
type chain struct {
	count uint32
	first handle
}

// A link's next is as a chain's first, for a chain that is one shorter.
type link struct{ item, next handle }

func (x *index) chain(k transaction.Key) chain {
	v := x.chains[k%64].Get(uint64(k))
	return chain{uint32(v >> 32), handle(v)}
}

func (x *index) setChain(k transaction.Key, c chain) {
	x.chains[k%64].Set(uint64(k), uint64(c.count)<<32|uint64(c.first))
}

// warm has the processor fetch the chains of keys that are about to be used.
func (x *index) warm(keys ...transaction.Key) {
	var sum uint64
	for _, k := range keys {
		sum += x.chains[k%64].Peek(uint64(k))
	}
	runtime.KeepAlive(sum)
}

func (x *index) add(k transaction.Key, h handle) {
	c := x.chain(k)
	if c.count == maxChain {
		counts := map[handle]int32{}
		for c.count > 0 {
			counts[x.pop(&c)]++
		}
		x.many[k], c.count = counts, maxChain+1
		x.setChain(k, c)
	}
	if c.count > maxChain {
		x.many[k][h]++
		return
	}
	if c.count > 0 {
		place := x.links.take()
		*x.links.at(place), h = link{h, c.first}, place
	}
	x.setChain(k, chain{c.count + 1, h})
}

// pop takes the first item off a chain.
func (x *index) pop(c *chain) handle {
	place := c.first
	if c.count--; c.count == 0 {
		c.first = 0
		return place
	}
	first := *x.links.at(place)
	x.links.release(place)
	c.first = first.next
	return first.item
}

func (x *index) remove(k transaction.Key, h handle) {
	c := x.chain(k)
	if c.count > maxChain {
		counts := x.many[k]
		if counts[h]--; counts[h] == 0 {
			delete(counts, h)
		}
		if len(counts) == 0 {
			delete(x.many, k)
			x.setChain(k, chain{})
		}
		return
	}
	// The first item takes the place of the one that goes.
	if first := x.pop(&c); first != h {
		at := &c.first
		for n := c.count; n > 1; n-- {
			next := x.links.at(*at)
			if at = &next.next; next.item == h {
				at = &next.item
				break
			}
		}
		*at = first
	}
	x.setChain(k, c)
}

// find appends the items under a key, in no order and some perhaps twice.
func (x *index) find(found []handle, k transaction.Key) []handle {
	c := x.chain(k)
	switch {
	case c.count == 0:
		return found
	case c.count > maxChain:
		found = slices.Grow(found, len(x.many[k]))
		for h := range x.many[k] {
			found = append(found, h)
		}
		return found
	}
	for ; c.count > 1; c.count-- {
		next := x.links.at(c.first)
		found, c.first = append(found, next.item), next.next
	}
	return append(found, c.first)
}
