package graph

import (
	"runtime"
	"slices"

	"github.com/pilha-go/pilha/internal/keymap"
	"github.com/pilha-go/pilha/transaction"
)

// An index finds the items that have a key in any version that is kept. So a reader must check the
// version that it sees. An item is in the index once for each run of consecutive versions that have
// the key. Few of the index's bytes are pointers, so it costs the garbage collector little.
type index struct {
	// chains has a list of items for each key. It is in shards, so that none takes long to grow.
	chains [shards]keymap.Map
	links  pool[link]
	// many has the keys with more than maxChain items, and how often each item is under them. The
	// chain of such a key is only a marker, with a count of maxChain+1.
	many map[transaction.Key]map[handle]int32
}

const shards = 64

// maxChain bounds a chain, which is searched to remove an item.
const maxChain = 128

// A chain is a linked list of items. Its last item needs no link:
//
//	count 1:  first = item
//	count 3:  first -> link{item, next} -> link{item, next = item}
type chain struct {
	count uint32
	first handle
}

// A link holds one item of a chain. Next is the place of the next link, or the chain's last item.
type link struct{ item, next handle }

func (x *index) chain(k transaction.Key) chain {
	v := x.chains[k%shards].Get(uint64(k))
	return chain{uint32(v >> 32), handle(v)}
}

func (x *index) setChain(k transaction.Key, c chain) {
	x.chains[k%shards].Set(uint64(k), uint64(c.count)<<32|uint64(c.first))
}

// prefetch makes the processor fetch the chains of keys that are about to be used.
func (x *index) prefetch(keys ...transaction.Key) {
	var sum uint64
	for _, k := range keys {
		sum += x.chains[k%shards].Peek(uint64(k))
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
		x.many[k] = counts
		c.count = maxChain + 1
		x.setChain(k, c)
	}
	if c.count > maxChain {
		x.many[k][h]++
		return
	}
	if c.count == 0 {
		x.setChain(k, chain{count: 1, first: h})
		return
	}
	place := x.links.take()
	*x.links.at(place) = link{item: h, next: c.first}
	x.setChain(k, chain{count: c.count + 1, first: place})
}

// pop takes the first item off a chain.
func (x *index) pop(c *chain) handle {
	place := c.first
	c.count--
	if c.count == 0 {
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
		counts[h]--
		if counts[h] == 0 {
			delete(counts, h)
		}
		if len(counts) == 0 {
			delete(x.many, k)
			x.setChain(k, chain{})
		}
		return
	}
	first := x.pop(&c)
	if first != h {
		*x.slotOf(&c, h) = first // the first item takes the place of the one that goes
	}
	x.setChain(k, c)
}

// slotOf returns the field in which a chain holds an item. The item must be in the chain.
func (x *index) slotOf(c *chain, h handle) *handle {
	slot := &c.first
	for n := c.count; n > 1; n-- {
		l := x.links.at(*slot)
		if l.item == h {
			return &l.item
		}
		slot = &l.next
	}
	return slot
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
		l := x.links.at(c.first)
		found = append(found, l.item)
		c.first = l.next
	}
	return append(found, c.first)
}
