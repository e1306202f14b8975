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
	rand     *rand.Rand
	keys     []shard.Key // all that it may use
	records  map[string]record
	note     string
	firstErr error // the first difference that Exercise has seen
}

const (
	keyCount = 3000
	// crowdedFrom is where the last three-hundredth of the hashes begins.
	crowdedFrom = math.MaxUint64 - math.MaxUint64/300
)

// valueSizes are the sizes around which values are drawn. Some are where a table changes its layout.
var valueSizes = []int{0, 4, 256, 1024, 5000}

// NewModel returns the model of an empty table. With an odd seed, its keys' hashes crowd at the
// end of their range.
func NewModel(seed uint64) *Model {
	m := &Model{
		rand:    rand.New(rand.NewPCG(seed, 0)),
		keys:    []shard.Key{shard.KeyOf(nil)},
		records: map[string]record{},
	}
	crowded := seed%2 == 1
	for i := 0; len(m.keys) < keyCount; i++ {
		name := strconv.Itoa(i) + strings.Repeat("\x00", i%5)
		key := shard.KeyOf([]byte(name))
		if !crowded || key.Hash > crowdedFrom {
			m.keys = append(m.keys, key)
		}
	}
	return m
}

func (m *Model) randomKey() shard.Key { return m.keys[m.rand.IntN(len(m.keys))] }

// randomSpan returns the hash of one key, or the hashes between two.
func (m *Model) randomSpan() shard.Span {
	a := m.randomKey().Hash
	b := m.randomKey().Hash
	single := m.rand.IntN(2) == 0
	if single {
		return shard.Span{First: a, Last: a}
	}
	return shard.Span{First: min(a, b), Last: max(a, b)}
}

// randomRecord returns a live record or, one time in five, a tombstone.
func (m *Model) randomRecord() record {
	var r record
	r.Stamp = 1 + m.rand.Uint64N(1<<62)
	r.Origin = m.rand.Uint32()
	r.Live = m.rand.IntN(5) > 0
	if !r.Live {
		return r
	}
	size := valueSizes[m.rand.IntN(len(valueSizes))]
	offBy := m.rand.IntN(3) - 1
	r.Size = max(0, size+offBy)
	pattern := fmt.Sprintf("%016x", m.rand.Uint64())
	r.value = strings.Repeat(pattern, r.Size/len(pattern)+1)[:r.Size]
	return r
}

func isWithin(span shard.Span, name string) bool {
	return span.Contains(shard.KeyOf([]byte(name)).Hash)
}

// Exercise makes n random changes to the table and the model. It then clears a span, and sets the note.
func (m *Model) Exercise(t shard.Table, n int) {
	removalsInTen := 1 + m.rand.IntN(9) // it varies, so that the table grows and shrinks
	for range n {
		key := m.randomKey()
		m.checkRecord(t, key)
		var next record
		remove := m.rand.IntN(10) < removalsInTen
		if !remove {
			next = m.randomRecord()
		}
		m.put(t, key, next)
	}

	span := m.randomSpan()
	t.Clear(span)
	maps.DeleteFunc(m.records, func(name string, _ record) bool { return isWithin(span, name) })

	m.note = strconv.Itoa(m.rand.Int())
	t.SetNote([]byte(m.note))
}

func (m *Model) checkRecord(t shard.Table, key shard.Key) {
	t.Prefetch([]uint64{key.Hash})
	head := t.Head(key)
	prefixed := t.Value(key, []byte{0}) // Value must append
	got := record{head, string(prefixed[1:])}
	want := m.records[string(key.Name)]
	if got != want && m.firstErr == nil {
		m.firstErr = fmt.Errorf("%q is %.80v, and should be %.80v", key.Name, got, want)
	}
}

// put removes the key's record if next is zero.
func (m *Model) put(t shard.Table, key shard.Key, next record) {
	name := string(key.Name)
	t.Put(key, m.records[name].Head, next.Head, []byte(next.value))
	if next.Stamp == 0 {
		delete(m.records, name)
	} else {
		m.records[name] = next
	}
}

// Compare returns a difference between the table and the model: one that it finds, or else the
// first that Exercise has seen.
func (m *Model) Compare(t shard.Table) error {
	if string(t.Note()) != m.note {
		return errors.New("the note differs")
	}
	everything := shard.Span{Last: math.MaxUint64}
	spans := []shard.Span{everything, m.randomSpan(), m.randomSpan(), m.randomSpan()}
	for _, span := range spans {
		if err := m.compareScan(t, span); err != nil {
			return err
		}
	}
	return m.firstErr
}

func (m *Model) compareScan(t shard.Table, span shard.Span) error {
	want := maps.Clone(m.records)
	maps.DeleteFunc(want, func(name string, _ record) bool { return !isWithin(span, name) })
	got := map[string]record{}
	calls := 0
	t.Scan(span, func(key shard.Key, head shard.Head) {
		got[string(key.Name)] = record{head, string(t.Value(key, nil))}
		calls++
	})
	if !maps.Equal(got, want) || calls != len(want) {
		return fmt.Errorf("a scan of %x has found %d records, which are not the %d that are there",
			span, calls, len(want))
	}
	return nil
}
