package optimistic

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"
	"unique"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// MaxSites bounds the sites that may write one cell. Sites that are cut off from each other may
// together exceed it, by at most the size of the group.
const MaxSites = 256

// A site is a writer. Its name and its process identify it.
type site struct {
	name     string
	process  uint64 // zero for a site that goes on from its predecessors of the same name
	priority int
}

// An entry is one site's last write to a cell, and its totals for that cell.
type entry struct {
	site   unique.Handle[site]
	stamp  uint64 // the site's component of the version vector
	writes uint64 // how many writes the site has made
	sum    int64  // by how much those writes have changed the cell's number
	value  string // kept only while the write is live
	live   bool   // no later write has superseded this one
}

func (e *entry) supersede() {
	e.live = false
	e.value = ""
}

// A cell is a version vector with an entry for each site that has written it.
type cell struct {
	entries []entry
	value   string // that of the one live write, or what the resolver has made of several
}

// find returns a site's entry, or nil.
func (c *cell) find(name string, process uint64) *entry {
	for i := range c.entries {
		s := c.entries[i].site.Value()
		if s.process == process && s.name == name {
			return &c.entries[i]
		}
	}
	return nil
}

// add gives a site an empty entry.
func (c *cell) add(s unique.Handle[site]) *entry {
	c.entries = append(c.entries, entry{site: s})
	return &c.entries[len(c.entries)-1]
}

// sum returns the number that the cell would hold if every write had added its change.
func (c *cell) sum() int64 {
	var sum int64
	for i := range c.entries {
		sum += c.entries[i].sum
	}
	return sum
}

// write supersedes every write that the cell has. It reports false, and changes nothing, if the cell
// has no room for another site.
func (c *cell) write(by unique.Handle[site], stamp uint64, value string) (ok bool) {
	own := c.find(by.Value().name, by.Value().process)
	if own == nil {
		if len(c.entries) >= MaxSites {
			return false
		}
		own = c.add(by)
	}
	for i := range c.entries {
		c.entries[i].supersede()
	}
	change := layers.NumberOf(value) - c.sum()
	*own = entry{
		site:   by,
		stamp:  max(stamp, own.stamp+1),
		writes: own.writes + 1,
		sum:    own.sum + change,
		value:  value,
		live:   true,
	}
	c.value = value
	return true
}

func (c *cell) encode(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(c.entries)))
	for i := range c.entries {
		e := &c.entries[i]
		s := e.site.Value()
		buf = codec.AppendBytes(buf, s.name)
		buf = binary.AppendUvarint(buf, s.process)
		buf = binary.AppendVarint(buf, int64(s.priority))
		buf = binary.LittleEndian.AppendUint64(buf, e.stamp)
		buf = binary.AppendUvarint(buf, e.writes)
		buf = binary.AppendVarint(buf, e.sum)
		buf = append(buf, byte(codec.Flag(e.live)))
		buf = codec.AppendBytes(buf, e.value)
	}
	return buf
}

// A wireEntry is an entry as it has arrived. Its bytes are still the message's, and are copied only if
// the entry is news.
type wireEntry struct {
	name     []byte
	process  uint64
	priority int
	stamp    uint64
	writes   uint64
	sum      int64
	live     bool
	value    []byte
}

func (w *wireEntry) read(in *codec.Reader) {
	w.name = in.Bytes(view.MaxName)
	w.process = in.Uvarint(math.MaxUint64)
	w.priority = int(in.Varint())
	w.stamp = in.Uint64()
	w.writes = in.Uvarint(math.MaxUint64)
	w.sum = in.Varint()
	w.live = in.Uvarint(1) == 1
	w.value = in.Bytes(layers.MaxCell)
}

func (w *wireEntry) site() unique.Handle[site] {
	return unique.Make(site{name: string(w.name), process: w.process, priority: w.priority})
}

// copyTo replaces an earlier entry of the same site.
func (w *wireEntry) copyTo(e *entry) {
	if e.site.Value().priority != w.priority { // the server has restarted with another priority
		e.site = w.site()
	}
	e.stamp = w.stamp
	e.writes = w.writes
	e.sum = w.sum
	e.live = w.live
	e.value = string(w.value)
}

// news is what a merge has added to a cell.
type news struct {
	changed   bool
	liveWrite bool   // a write has arrived that nothing has superseded
	writes    uint64 // how many more writes the cell reflects
}

// merge reads a peer's cell, and keeps the later state of each site. If that changes the cell, the caller
// must then call resolve.
func (c *cell) merge(in *codec.Reader) news {
	var n news
	entries := in.Int(view.MaxMembers * MaxSites)
	for range entries {
		var theirs wireEntry
		theirs.read(in)
		if in.Bad {
			break
		}
		mine := c.find(string(theirs.name), theirs.process)
		if mine == nil {
			mine = c.add(theirs.site())
		}

		switch {
		case theirs.stamp > mine.stamp:
			n.changed = true
			n.liveWrite = n.liveWrite || theirs.live
			n.writes += theirs.writes - mine.writes
			theirs.copyTo(mine)
		case theirs.stamp == mine.stamp && mine.live && !theirs.live:
			n.changed = true
			mine.supersede()
		}
	}
	return n
}

// resolve works out the cell's value from its live writes. If there are several, it returns the conflict
// that it has given to the resolver.
func (c *cell) resolve(key uint64, resolver func(Conflict) string) (conflict Conflict, found bool) {
	live := 0
	for i := range c.entries {
		if e := &c.entries[i]; e.live {
			c.value = e.value
			live++
		}
	}
	if live < 2 {
		return Conflict{}, false
	}

	slices.SortFunc(c.entries, earliestFirst)
	conflict = Conflict{Key: key, Sum: c.sum(), Writes: make([]Write, 0, live)}
	for i := range c.entries {
		if e := &c.entries[i]; e.live {
			conflict.Writes = append(conflict.Writes, e.asWrite())
		}
	}
	c.value = resolver(conflict)
	return conflict, true
}

// earliestFirst is an order of entries that is the same on every replica.
func earliestFirst(a, b entry) int {
	siteA, siteB := a.site.Value(), b.site.Value()
	return cmp.Or(
		cmp.Compare(a.stamp, b.stamp),
		cmp.Compare(siteA.name, siteB.name),
		cmp.Compare(siteA.process, siteB.process),
	)
}

func (e *entry) asWrite() Write {
	s := e.site.Value()
	return Write{Site: s.name, Priority: s.priority, At: time.Unix(0, int64(e.stamp)).UTC(), Value: e.value}
}
