package graph

import (
	"slices"

	"github.com/pilha-go/pilha/transaction"
)

const (
	// inStore stands for the place in the log of a record that comes from the store, and so is
	// older than the whole log.
	inStore = -1
	// maxLengthSize is the most bytes that the length of a record takes in an update.
	maxLengthSize = 3
)

// changes are the writes of one transaction, which lie over the store until it commits.
type changes struct {
	log       []record
	size      int            // an upper bound on the bytes of the encoded log
	latest    map[string]int // the place in the log of each id's latest record
	deletedAt map[string]int // the place in the log of each node's last deletion
	// byKey is an index of log[:indexed]. It is built on demand, since most transactions never
	// need it.
	byKey   map[transaction.Key][]int
	indexed int
}

func (c *changes) empty() bool { return len(c.log) == 0 }

// put records that r replaces old, which is what the transaction has seen under that id.
func (c *changes) put(id string, old, r record) {
	place, inLog := c.latest[id]
	if inLog && old.exists() && r.exists() {
		// An item that is changed again keeps its place in the log.
		c.log[place] = r
		c.size += len(r) - len(old)
		if place < c.indexed {
			c.byKey = nil
			c.indexed = 0
		}
		return
	}
	if c.latest == nil {
		c.latest = map[string]int{}
	}
	c.latest[id] = len(c.log)
	c.log = append(c.log, r)
	c.size += len(r) + maxLengthSize
}

// markDeleted notes that the next record of the log deletes a node, and with it the node's edges.
func (c *changes) markDeleted(node string) {
	if c.deletedAt == nil {
		c.deletedAt = map[string]int{}
	}
	c.deletedAt[node] = len(c.log)
}

// lostAnEnd reports whether r is an edge, and one of its ends is deleted after that place in the log.
func (c *changes) lostAnEnd(r record, place int) bool {
	if len(c.deletedAt) == 0 || !r.isEdge() {
		return false
	}
	p := r.fields()
	return c.deletedAfter(p.from, place) || c.deletedAfter(p.to, place)
}

func (c *changes) deletedAfter(node string, place int) bool {
	at, deleted := c.deletedAt[node]
	return deleted && at > place
}

// overlay takes the records that the store has under a key, and returns those that the transaction
// sees there.
func (c *changes) overlay(k transaction.Key, stored []record) []record {
	if c.empty() {
		return stored
	}
	found := slices.DeleteFunc(stored, func(r record) bool {
		_, replaced := c.latest[r.id()]
		return replaced || c.lostAnEnd(r, inStore)
	})
	c.extendIndex()
	for _, place := range c.byKey[k] {
		r := c.log[place]
		if c.latest[r.id()] == place && !c.lostAnEnd(r, place) {
			found = append(found, r)
		}
	}
	return found
}

func (c *changes) extendIndex() {
	if c.byKey == nil {
		c.byKey = map[transaction.Key][]int{}
	}
	for place := c.indexed; place < len(c.log); place++ {
		c.log[place].eachKeyOnlyIn("", func(k transaction.Key) { c.byKey[k] = append(c.byKey[k], place) })
	}
	c.indexed = len(c.log)
}

// encode returns the update that every replica applies: the records, each after its length.
func (c *changes) encode() []byte {
	buf := make([]byte, 0, c.size)
	for _, r := range c.log {
		buf = appendField(buf, string(r))
	}
	return buf
}
