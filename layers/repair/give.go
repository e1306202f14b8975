package repair

import (
	"cmp"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

const (
	// maxGiving bounds the copies that a server gives at once; each peer gets one at a time.
	maxGiving = 4
	// A range that differs is split into fanOut.
	fanOut = 8
	// maxRanges bounds those of one step.
	maxRanges = 512
)

// The steps of a copy. The donor takes one at a time.
const (
	stepBegin   = iota // answered with how many records the receiver has
	stepCompare        // a slice, and ranges; answered with a verdict on each
	stepRecords
	stepEnd // answered once all is stored
)

// The verdicts on a range.
const (
	unasked = iota
	same
	different
	missing // it is sent whole
)

// An item stands for a record in a comparison.
type item struct{ stamp, hash, sum uint64 }

// An index is the records of a slice, newest first. Each sum includes all before it.
type index []item

func (g *ledger) index(span shard.Span) (x index) {
	g.Scan(span, func(k shard.Key, h shard.Head) { x = append(x, item{h.Stamp, k.Hash, mark(k.Hash, h.Version)}) })
	slices.SortFunc(x, func(a, b item) int { return cmp.Or(cmp.Compare(b.stamp, a.stamp), cmp.Compare(a.hash, b.hash)) })
	for i := 1; i < len(x); i++ {
		x[i].sum += x[i-1].sum
	}
	return x
}

// sum is that of the items from first up to end, of which there is at least one.
func (x index) sum(first, end int) uint64 {
	if first == 0 {
		return x[end-1].sum
	}
	return x[end-1].sum - x[first-1].sum
}

// A stretch is a range of the donor's index. It never parts two items with one stamp.
type stretch struct {
	first, end int
	verdict    byte
}

// A gift is a copy, at the donor.
type gift struct {
	shard.Copy
	background bool
	ticket     uint64
	next       func(answer *codec.Reader)

	records int // of the partition, at whichever end has more
	slice   shard.Span
	index   index
	todo    []stretch // newest first
}

func (l *layer) onCopy(c shard.Copy) {
	if to := l.peer(c.To); to == nil || l.place.Mine(c.Partition) == shard.None {
		stack.Up(l.port, shard.Copied{Copy: c})
	} else {
		to.waiting = append(to.waiting, &gift{Copy: c})
		l.give()
	}
}

// give starts the copies for which there is room. The peers take turns.
func (l *layer) give() {
	first := l.turn + 1
	for n := range l.peers {
		i := (first + n) % len(l.peers)
		if to := l.peers[i]; to.giving == nil && len(to.waiting) > 0 && l.giving < maxGiving {
			l.turn = i
			l.giving++
			l.tickets++
			to.giving, to.waiting = to.waiting[0], to.waiting[1:]
			to.giving.ticket = l.tickets
			l.begin(to, to.giving)
		}
	}
}

func (l *layer) report(g *gift, ok bool) {
	if !g.background {
		stack.Up(l.port, shard.Copied{Copy: g.Copy, OK: ok})
	}
}

// withdraw ends the copies of a partition that is being cleared.
func (l *layer) withdraw(partition int) {
	for _, to := range l.peers {
		to.waiting = slices.DeleteFunc(to.waiting, func(g *gift) bool {
			if g.Partition == partition {
				l.report(g, false)
			}
			return g.Partition == partition
		})
	}
	for _, to := range l.peers {
		if to.giving != nil && to.giving.Partition == partition {
			l.finish(to, false)
		}
	}
}

func (l *layer) finish(to *peer, ok bool) {
	l.report(to.giving, ok)
	to.giving = nil
	l.giving--
	l.give()
}

// abandon ends the copies for a peer that is no longer among l.peers.
func (l *layer) abandon(to *peer) {
	for _, g := range to.waiting {
		l.report(g, false)
	}
	if to.waiting = nil; to.giving != nil {
		l.finish(to, false)
	}
}

// prepare is do, for a copy that may end meanwhile.
func (l *layer) prepare(to *peer, g *gift, work func(*ledger), then func()) {
	l.do(work, func() {
		if to.giving == g {
			then()
		}
	})
}

func (l *layer) step(to *peer, g *gift, step uint64, body []byte, next func(*codec.Reader)) {
	g.next = next
	l.send(to.ID, body, kindStep, g.ticket, uint64(g.Partition), step)
}

func (l *layer) onStepped(from *peer, ticket uint64, msg stack.Message) {
	g := from.giving
	if g == nil || g.ticket != ticket || g.next == nil {
		return
	}
	next := g.next
	g.next = nil
	if taken, _ := msg.Pop(); taken == 1 {
		next(&codec.Reader{Rest: msg.Bytes()})
	} else {
		l.finish(from, false)
	}
}

func (l *layer) begin(to *peer, g *gift) {
	l.prepare(to, g, func(t *ledger) { g.records = t.accounts[g.Partition].live + t.accounts[g.Partition].dead }, func() {
		if g.records == 0 {
			l.finish(to, true)
			return
		}
		l.step(to, g, stepBegin, nil, func(answer *codec.Reader) {
			g.records = max(g.records, answer.Int(1<<31-1))
			l.scan(to, g, shard.SpanOf(g.Partition, len(l.parts)).First)
		})
	})
}

func (l *layer) scan(to *peer, g *gift, first uint64) {
	g.slice = slice(shard.SpanOf(g.Partition, len(l.parts)), first, g.records)
	l.prepare(to, g, func(t *ledger) { g.index = t.index(g.slice) }, func() {
		if len(g.index) > 0 {
			g.todo = []stretch{{end: len(g.index)}}
		}
		l.proceed(to, g)
	})
}

func (l *layer) proceed(to *peer, g *gift) {
	switch {
	case len(g.todo) > 0 && g.todo[0].verdict == missing:
		var body []byte
		l.prepare(to, g, func(t *ledger) { body = g.fetch(t) }, func() {
			l.step(to, g, stepRecords, body, func(*codec.Reader) { l.proceed(to, g) })
		})
	case len(g.todo) > 0:
		l.step(to, g, stepCompare, g.ask(), func(answer *codec.Reader) {
			if g.refine(answer); answer.Bad {
				l.finish(to, false)
			} else {
				l.proceed(to, g)
			}
		})
	case g.slice.Last < shard.SpanOf(g.Partition, len(l.parts)).Last:
		l.scan(to, g, g.slice.Last+1)
	default:
		l.step(to, g, stepEnd, nil, func(*codec.Reader) { l.finish(to, true) })
	}
}

// ask describes the newest stretches that have no verdict.
func (g *gift) ask() []byte {
	body, n := le.AppendUint64(le.AppendUint64(nil, g.slice.First), g.slice.Last), 0
	for _, s := range g.todo {
		if s.verdict == unasked && n < maxRanges {
			n++
			body = le.AppendUint64(le.AppendUint64(body, g.index[s.first].stamp), g.index[s.end-1].stamp)
			body = le.AppendUint64(body, g.index.sum(s.first, s.end))
		}
	}
	return body
}

// refine takes in the verdicts on those.
func (g *gift) refine(answer *codec.Reader) {
	var todo []stretch
	n := 0
	for _, s := range g.todo {
		if s.verdict == unasked && n < maxRanges {
			n++
			s.verdict = byte(answer.Uvarint(missing))
			answer.Bad = answer.Bad || s.verdict == unasked
		}
		switch {
		case s.verdict == different && g.index[s.first].stamp == g.index[s.end-1].stamp:
			todo = append(todo, stretch{s.first, s.end, missing})
		case s.verdict == different:
			todo = g.split(todo, s)
		case s.verdict != same:
			todo = append(todo, s)
		}
	}
	g.todo = todo
}

// split appends at least two parts of a stretch that has several stamps.
func (g *gift) split(parts []stretch, s stretch) []stretch {
	first, size := s.first, (s.end-s.first+fanOut-1)/fanOut
	for i := first + 1; i < s.end; i++ {
		stamp := g.index[i].stamp
		if stamp != g.index[i-1].stamp && (i-first >= size || stamp == g.index[s.end-1].stamp && first == s.first) {
			parts, first = append(parts, stretch{first: first, end: i}), i
		}
	}
	return append(parts, stretch{first: first, end: s.end})
}

// fetch returns the present records for the newest missing items, and takes those off the list.
func (g *gift) fetch(t *ledger) (body []byte) {
	for n := 0; len(g.todo) > 0 && g.todo[0].verdict == missing && len(body) < budget && n < maxSlice/4; n++ {
		s := &g.todo[0]
		hash := g.index[s.first].hash
		t.Scan(shard.Span{First: hash, Last: hash}, func(k shard.Key, h shard.Head) { body = appendStored(body, t, k, h) })
		if s.first++; s.first == s.end {
			g.todo = g.todo[1:]
		}
	}
	return body
}
