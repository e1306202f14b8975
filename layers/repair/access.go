package repair

import (
	"cmp"
	"math"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// An access goes through rounds, each of which ends when the holders have answered: it
// probes the keys that it reads, mends those that differ, and spreads what it has put. Keys
// that others have written in between are then probed and mended again, so that it cannot
// have read what this server alone has.
type access struct {
	shard.Access
	terms []uint64 // of Sole

	round   uint64 // its ticket among the peers
	awaited []view.ID
	next    func() // what follows the round; nil between rounds
	probing bool

	ran bool

	// What the table had of Reads when they were probed, and its count of changes.
	versions []shard.Version
	changes  uint64
	// What the probes have brought.
	newer      []record
	stale      []int // indexes into Reads
	incomplete bool
	refused    bool
}

func (l *layer) onAccess(e shard.Access) {
	if l.place.Parts == nil {
		stack.Up(l.port, shard.Accessed{Ticket: e.Ticket, Refused: true})
		return
	}
	a := &access{Access: e}
	for _, p := range e.Sole {
		a.terms = append(a.terms, l.place.Parts[p].Term)
	}
	l.probe(a)
}

// allowed reports whether the conditions of an access hold, and have held since it began.
func (l *layer) allowed(a *access) bool {
	for i, p := range a.Sole {
		if part := &l.place.Parts[p]; part.Master != l.place.Self.ID || part.Orphaned || part.Term != a.terms[i] {
			return false
		}
	}
	return !a.refused && !slices.ContainsFunc(a.Partitions, func(p int) bool { return !l.place.Mine(p).Writable() })
}

// alone reports whether nobody else holds any of the partitions.
func (l *layer) alone(partitions []int) bool {
	other := func(h shard.Holder) bool { return h.ID != l.place.Self.ID }
	return len(l.place.Others) == 0 || !slices.ContainsFunc(partitions, func(p int) bool { return slices.ContainsFunc(l.place.Parts[p].Holders, other) })
}

// A letter is a message of a round.
type letter struct {
	to   view.ID
	body []byte
}

type letters []letter

// to returns the body of a peer's letter.
func (all *letters) to(id view.ID) *[]byte { return all.within(id, math.MaxInt) }

// within is to, but begins another letter once the last has that many bytes.
func (all *letters) within(id view.ID, size int) *[]byte {
	i := slices.IndexFunc(*all, func(m letter) bool { return m.to == id && len(m.body) < size })
	if i < 0 {
		i, *all = len(*all), append(*all, letter{to: id})
	}
	return &(*all)[i].body
}

// post begins a round.
func (l *layer) post(a *access, kind uint64, all letters, next func()) {
	if len(all) == 0 {
		next()
		return
	}
	l.tickets++
	a.round, a.next, a.probing, a.awaited = l.tickets, next, kind == kindProbe, a.awaited[:0]
	l.accesses = append(l.accesses, a)
	for _, m := range all {
		a.awaited = append(a.awaited, m.to)
		l.send(m.to, m.body, kind, a.round)
	}
}

func (l *layer) search(round uint64) (int, bool) {
	return slices.BinarySearchFunc(l.accesses, round, func(a *access, round uint64) int { return cmp.Compare(a.round, round) })
}

// conclude ends a round, if no answer is outstanding.
func (l *layer) conclude(a *access) {
	if i, under := l.search(a.round); under && len(a.awaited) == 0 {
		l.accesses = slices.Delete(l.accesses, i, i+1)
		a.next()
	}
}

// reconsider stops waiting for those who are out of reach. They may be back in another session.
func (l *layer) reconsider(a *access) {
	before := len(a.awaited)
	a.awaited = slices.DeleteFunc(a.awaited, func(id view.ID) bool { return !l.place.Has(id) })
	a.incomplete = a.incomplete || a.probing && len(a.awaited) < before
	l.conclude(a)
}

func (l *layer) onAnswer(from *peer, round uint64, msg stack.Message) {
	i, under := l.search(round)
	if !under {
		return
	}
	a := l.accesses[i]
	if i = slices.Index(a.awaited, from.ID); i < 0 {
		return
	}
	if a.awaited = slices.Delete(a.awaited, i, i+1); a.probing {
		verdict, _ := msg.Pop()
		stale, _ := msg.PopBytes()
		a.incomplete, a.refused = a.incomplete || verdict == incomplete, a.refused || verdict == disputed
		for in := (codec.Reader{Rest: stale}); in.More(); {
			if index := in.Int(len(a.Reads)); !in.Bad {
				a.stale = append(a.stale, index)
			}
		}
		a.newer = append(a.newer, readRecords(msg.Bytes())...)
	}
	l.conclude(a)
}

// A recorder is the table of an access.
type recorder struct {
	*ledger
	puts   []record
	newest uint64
}

func (r *recorder) Head(k shard.Key) shard.Head {
	h := r.ledger.Head(k)
	if h.Stamp == 0 && r.purged != 0 {
		h.Version = shard.Version{Stamp: r.purged, Origin: purgedOrigin}
	}
	return h
}

func (r *recorder) Put(k shard.Key, old, h shard.Head, value []byte) {
	if old.Origin == purgedOrigin && !old.Live {
		old = r.ledger.Head(k)
	}
	r.ledger.Put(k, old, h, value)
	r.puts, r.newest = append(r.puts, record{k, h, value}), max(r.newest, h.Stamp)
}

func (l *layer) run(a *access) {
	if a.ran || !l.allowed(a) {
		stack.Up(l.port, shard.Accessed{Ticket: a.Ticket, Refused: !a.ran})
		return
	}
	r := &recorder{puts: l.spare}
	l.spare = nil
	l.do(func(g *ledger) {
		r.ledger, a.Reads = g, a.overwritten(g)
		a.Run(r)
	}, func() {
		l.clock.Witness(r.newest)
		l.spread(a, r.puts, nil, func() {
			if clear(r.puts); cap(r.puts) <= maxSpare {
				l.spare = r.puts[:0]
			}
			a.ran, a.Sole = true, nil
			l.probe(a)
		})
	})
}

const (
	purgedOrigin = 1<<32 - 1
	// maxSpare bounds the list of puts that is kept for the next access.
	maxSpare = 4096
)

// spread sends records to the holders that take writes, other than those done. If one of
// them is lost meanwhile, it goes on with those that have come since.
func (l *layer) spread(a *access, records []record, done []view.ID, next func()) {
	var all letters
	for i := 0; i < len(records) && len(l.place.Others) > 0; i++ {
		r := &records[i]
		for _, h := range l.place.Of(r.Hash).Holders {
			if h.ID != l.place.Self.ID && h.State.Writable() && !slices.Contains(done, h.ID) {
				body := all.within(h.ID, budget)
				*body = append(appendHead(*body, r.Key, r.Head), r.value...)
			}
		}
	}
	l.post(a, kindRecords, all, func() {
		lost := false
		for _, m := range all {
			done, lost = append(done, m.to), lost || !l.place.Has(m.to)
		}
		if lost {
			l.spread(a, records, done, next)
		} else {
			next()
		}
	})
}

// onRecords drops those of a partition that this server has stopped taking writes for. Their
// sender has them, and lets go only once others do.
func (l *layer) onRecords(from *peer, round uint64, body []byte) {
	records := slices.DeleteFunc(readRecords(body), func(r record) bool { return !l.takes(r.Hash) })
	l.do(func(g *ledger) { g.merge(records) }, func() { l.send(from.ID, nil, kindAnswer, round) })
}
