package optimistic

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"
	"unique"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// MaxSites bounds the sites that may write one cell. Those that are cut off from each other may
// together pass it, by the size of the group.
const MaxSites = 256

type site struct {
	name     string
	process  uint64 // zero for one that goes on from its predecessors
	priority int
}

// An entry is a site's last write to a cell.
type entry struct {
	site   unique.Handle[site]
	stamp  uint64 // its component of the version vector
	writes uint64 // how many the site has made
	sum    int64  // of their changes
	value  string
	live   bool // no write has seen it
}

type cell struct {
	entries []entry
	value   string
}

func (c *cell) find(name string, process uint64) int {
	return slices.IndexFunc(c.entries, func(e entry) bool { s := e.site.Value(); return s.process == process && s.name == name })
}

func (c *cell) sum() (sum int64) {
	for i := range c.entries {
		sum += c.entries[i].sum
	}
	return sum
}

// write supersedes all that the cell has, and reports whether there was room for the site.
func (c *cell) write(by unique.Handle[site], stamp uint64, value string) bool {
	i := c.find(by.Value().name, by.Value().process)
	if i < 0 && len(c.entries) >= MaxSites {
		return false
	} else if i < 0 {
		i, c.entries = len(c.entries), append(c.entries, entry{})
	}
	for j := range c.entries {
		c.entries[j].live, c.entries[j].value = false, ""
	}
	e := &c.entries[i]
	*e, c.value = entry{by, max(stamp, e.stamp+1), e.writes + 1, e.sum + layers.NumberOf(value) - c.sum(), value, true}, value
	return true
}

func (c *cell) append(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(c.entries)))
	for i := range c.entries {
		e, s := &c.entries[i], c.entries[i].site.Value()
		buf = codec.AppendBytes(buf, s.name)
		buf = binary.AppendVarint(binary.AppendUvarint(buf, s.process), int64(s.priority))
		buf = binary.AppendVarint(binary.AppendUvarint(binary.LittleEndian.AppendUint64(buf, e.stamp), e.writes), e.sum)
		buf = codec.AppendBytes(append(buf, byte(codec.Flag(e.live))), e.value)
	}
	return buf
}

// merge takes in a peer's cell. It reports whether anything was news, whether a write that
// none has seen was among that, and by how many the writes have grown.
func (c *cell) merge(in *codec.Reader) (changed, fresh bool, writes uint64) {
	for range in.Int(view.MaxMembers * MaxSites) {
		name, process, priority := in.Bytes(view.MaxName), in.Uvarint(1<<64-1), int(in.Varint())
		theirs := entry{stamp: in.Uint64(), writes: in.Uvarint(1<<64 - 1), sum: in.Varint(), live: in.Uvarint(1) == 1}
		value := in.Bytes(layers.MaxCell)
		if in.Bad {
			break
		}
		i := c.find(string(name), process)
		if i < 0 {
			i, c.entries = len(c.entries), append(c.entries, entry{site: unique.Make(site{string(name), process, priority})})
		}
		switch mine := &c.entries[i]; {
		case theirs.stamp > mine.stamp:
			if theirs.site, theirs.value = mine.site, string(value); mine.site.Value().priority != priority {
				theirs.site = unique.Make(site{string(name), process, priority})
			}
			changed, fresh, writes = true, fresh || theirs.live, writes+theirs.writes-mine.writes
			*mine = theirs
		case theirs.stamp == mine.stamp && mine.live && !theirs.live:
			changed, mine.live, mine.value = true, false, ""
		}
	}
	return changed, fresh, writes
}

// settle works out the value, and returns the conflict if there is one.
func (c *cell) settle(key uint64, resolve func(Conflict) string) (conflict Conflict) {
	live := 0
	for i := range c.entries {
		if e := &c.entries[i]; e.live {
			c.value, live = e.value, live+1
		}
	}
	if live < 2 {
		return conflict
	}
	slices.SortFunc(c.entries, func(a, b entry) int {
		s, t := a.site.Value(), b.site.Value()
		return cmp.Or(cmp.Compare(a.stamp, b.stamp), cmp.Compare(s.name, t.name), cmp.Compare(s.process, t.process))
	})
	conflict = Conflict{Key: key, Sum: c.sum(), Writes: make([]Write, 0, live)}
	for _, e := range c.entries {
		if s := e.site.Value(); e.live {
			conflict.Writes = append(conflict.Writes, Write{s.name, s.priority, time.Unix(0, int64(e.stamp)).UTC(), e.value})
		}
	}
	c.value = resolve(conflict)
	return conflict
}
