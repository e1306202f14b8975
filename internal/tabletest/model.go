// Package tabletest compares a [shard.Table] with a map.
package tabletest

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/internal/shard"
)

type record struct {
	shard.Head
	value string
}

// A Model is what a table should hold.
type Model struct {
	rand    *rand.Rand
	keys    []shard.Key
	records map[string]record
	note    string
	err     error // the first
}

// NewModel returns that of an empty table. With an odd seed, its keys' hashes crowd at the end
// of their range.
func NewModel(seed uint64) *Model {
	m := &Model{rand: rand.New(rand.NewPCG(seed, 0)), keys: []shard.Key{shard.KeyOf(nil)}, records: map[string]record{}}
	for i := 0; len(m.keys) < 3000; i++ {
		if k := shard.KeyOf([]byte(strconv.Itoa(i) + strings.Repeat("\x00", i%5))); seed%2 == 0 || k.Hash > math.MaxUint64-math.MaxUint64/300 {
			m.keys = append(m.keys, k)
		}
	}
	return m
}

func (m *Model) key() shard.Key { return m.keys[m.rand.IntN(len(m.keys))] }

func (m *Model) span() shard.Span {
	a, b := m.key().Hash, m.key().Hash
	if m.rand.IntN(2) == 0 {
		return shard.Span{First: a, Last: a}
	}
	return shard.Span{First: min(a, b), Last: max(a, b)}
}

func outside(s shard.Span, name string) bool {
	hash := shard.KeyOf([]byte(name)).Hash
	return hash < s.First || hash > s.Last
}

// Exercise makes n random changes to the table and the model.
func (m *Model) Exercise(t shard.Table, n int) {
	r := m.rand
	removals := 1 + r.IntN(9) // so that it grows and shrinks
	for range n {
		k := m.key()
		t.Prefetch([]uint64{k.Hash})
		old := m.records[string(k.Name)]
		if got := (record{t.Head(k), string(t.Value(k, []byte{0})[1:])}); got != old && m.err == nil {
			m.err = fmt.Errorf("%q is %.80v, and should be %.80v", k.Name, got, old)
		}
		var next record
		if r.IntN(10) >= removals {
			next.Version = shard.Version{Stamp: 1 + r.Uint64N(1<<62), Origin: r.Uint32()}
			if next.Live = r.IntN(5) > 0; next.Live {
				next.Size = max(0, []int{0, 4, 256, 1024, 5000}[r.IntN(5)]+r.IntN(3)-1)
				next.value = strings.Repeat(fmt.Sprintf("%016x", r.Uint64()), next.Size/16+1)[:next.Size]
			}
		}
		if t.Put(k, old.Head, next.Head, []byte(next.value)); next.Stamp == 0 {
			delete(m.records, string(k.Name))
		} else {
			m.records[string(k.Name)] = next
		}
	}
	s := m.span()
	t.Clear(s)
	maps.DeleteFunc(m.records, func(name string, _ record) bool { return !outside(s, name) })
	m.note = strconv.Itoa(r.Int())
	t.SetNote([]byte(m.note))
}

// Compare returns the first difference that there has been.
func (m *Model) Compare(t shard.Table) error {
	if string(t.Note()) != m.note {
		return errors.New("the note differs")
	}
	for _, s := range []shard.Span{{Last: math.MaxUint64}, m.span(), m.span(), m.span()} {
		want, got, calls := maps.Clone(m.records), map[string]record{}, 0
		maps.DeleteFunc(want, func(name string, _ record) bool { return outside(s, name) })
		t.Scan(s, func(k shard.Key, h shard.Head) {
			got[string(k.Name)] = record{h, string(t.Value(k, nil))}
			calls++
		})
		if !maps.Equal(got, want) || calls != len(want) {
			return fmt.Errorf("a scan of %x has found %d records, which are not the %d that are there", s, calls, len(want))
		}
	}
	return m.err
}
