// Package keymap is a hash table from numbers to numbers, for the graph's indexes and the
// history of certification. Once a table outgrows the processor's caches, a lookup in a Go map
// costs three cache misses. A lookup here costs one.
package keymap

import "math/bits"

// A Map has open addressing with linear probing. A key that it lacks has the value zero.
// The zero value is empty.
type Map struct {
	slots []slot // the length is zero or a power of two; a slot whose value is zero is empty
	used  int
}

type slot struct{ key, value uint64 }

// Len returns how many keys have a value.
func (m *Map) Len() int { return m.used }

// home returns the slot at which the search for a key starts.
func (m *Map) home(key uint64) int {
	i, _ := bits.Mul64(key*0x9e3779b97f4a7c15, uint64(len(m.slots)))
	return int(i)
}

// find returns the key's slot, or the empty one where it would go.
func (m *Map) find(key uint64) int {
	i := m.home(key)
	for m.slots[i].value != 0 && m.slots[i].key != key {
		i = (i + 1) & (len(m.slots) - 1)
	}
	return i
}

// Get returns a key's value.
func (m *Map) Get(key uint64) uint64 {
	if m.used == 0 {
		return 0
	}
	return m.slots[m.find(key)].value
}

// Peek prefetches a key: it reads the key's home slot, and returns a meaningless number. It does
// not branch on what it reads, so the processor can fetch many keys at once. Later lookups then
// find them in its cache.
func (m *Map) Peek(key uint64) uint64 {
	if len(m.slots) == 0 {
		return 0
	}
	return m.slots[m.home(key)].value
}

// Set gives a key a value; zero removes it.
func (m *Map) Set(key, value uint64) {
	if 4*m.used >= 3*len(m.slots) {
		m.grow()
	}
	i := m.find(key)
	present := m.slots[i].value != 0
	if value == 0 {
		if present {
			m.remove(i)
		}
		return
	}
	m.slots[i] = slot{key, value}
	if !present {
		m.used++
	}
}

func (m *Map) grow() {
	old := m.slots
	m.slots = make([]slot, max(8, 2*len(old)))
	clear(m.slots) // a fresh page that is read before it is written costs two faults
	for _, s := range old {
		if s.value != 0 {
			m.slots[m.find(s.key)] = s
		}
	}
}

// remove empties a slot. A search stops at an empty slot, so each later key whose search passes
// the gap moves back into it, and leaves a new gap.
func (m *Map) remove(gap int) {
	mask := len(m.slots) - 1
	for i := (gap + 1) & mask; m.slots[i].value != 0; i = (i + 1) & mask {
		fromHome := (i - m.home(m.slots[i].key)) & mask
		fromGap := (i - gap) & mask
		if fromHome >= fromGap {
			m.slots[gap] = m.slots[i]
			gap = i
		}
	}
	m.slots[gap] = slot{}
	m.used--
}
