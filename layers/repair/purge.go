package repair

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// Vows are what a server keeps in its table's note, in this order.
type vows struct {
	// consent is a stamp up to which it has had every delete, with the whole group in reach.
	// No server that knows of it purges a later tombstone.
	consent uint64
	// purged is a stamp up to which tombstones may have been purged. None is until every
	// server has stored that.
	purged uint64
}

func (g *ledger) recall() {
	in := codec.Reader{Rest: g.Note()}
	g.consent, g.purged = in.Uint64(), in.Uint64() // a new table has none
}

func (g *ledger) vow(v vows) {
	if v = (vows{max(v.consent, g.consent), max(v.purged, g.purged)}); v != g.vows {
		g.vows = v
		g.SetNote(le.AppendUint64(le.AppendUint64(nil, v.consent), v.purged))
	}
}

// nextConsent moves the consent on in steps, each of which is a write to the disk. A purge waits for
// a step of every server, so they are short however long tombstones are kept.
func (l *layer) nextConsent(epoch uint64) uint64 {
	if !l.whole() {
		return l.tally.consent
	}
	for _, p := range l.peers { // after a pause, it only seems to be in reach
		epoch = min(epoch, p.epoch)
	}
	for p := range l.parts {
		if l.place.Mine(p) != shard.None {
			agreed, _ := l.agreed(p)
			epoch = min(epoch, agreed)
		}
	}
	if next := epoch << epochBits; next >= l.tally.consent+uint64(min(l.cfg.KeepDeleted, defaultKeepDeleted)/4) {
		return next
	}
	return l.tally.consent
}

// agreed returns the epoch as of which all other holders of a partition have had this server's
// checksum, or zero, and those checksums.
func (l *layer) agreed(partition int) (epoch uint64, matches []match) {
	if l.place.Mine(partition) != shard.Ready {
		return 0, nil
	}
	epoch, matches = math.MaxUint64>>epochBits, l.parts[partition].matches
	for _, h := range l.place.Parts[partition].Holders {
		if i := slices.IndexFunc(matches, func(m match) bool { return m.peer == h.ID }); i >= 0 {
			epoch = min(epoch, matches[i].epoch)
		} else if h.ID != l.place.Self.ID {
			return 0, nil
		}
	}
	return epoch, matches
}

// A sweeper removes tombstones, a slice at a time.
type sweeper struct {
	due      []balance
	sweeping bool
	pause    *stack.Timer
	// changed is when a server last came or went. An announcement goes beyond it, and so beyond the
	// consent of any server that has been forgotten, whatever that has taken in since.
	changed uint64
}

// A partition is swept once it has a tombstone of twice the age that they are kept, or if
// fewer than one record in sparse is a tombstone, sparse times that age.
const sparse = 40

func (l *layer) plan(held []balance) {
	now, keep := l.clock.Now(), l.cfg.KeepDeleted
	l.due = slices.DeleteFunc(held, func(b balance) bool {
		age := time.Duration(now - min(b.oldestDead, now))
		return b.dead == 0 || age/2 < keep || b.dead*sparse < b.live && age/sparse < keep
	})
	l.sweep()
}

// floor returns the lowest consent that this server knows of. No purge goes beyond any server's
// floor, or that one would take a peer whose latest beat is on its way for forgotten.
func (l *layer) floor() uint64 {
	floor := l.tally.consent
	for _, p := range l.peers {
		if !p.heard.IsZero() && !p.stale {
			floor = min(floor, p.consent)
		}
	}
	return floor
}

// clearance returns the stamp up to which a partition's tombstones may be purged, and the
// checksums that this rests on.
func (l *layer) clearance(partition int) (limit uint64, matches []match) {
	if !l.whole() {
		return 0, nil
	}
	limit = l.floor()
	for _, p := range l.peers {
		limit = min(limit, p.floor)
	}
	limit -= min(limit, uint64(l.cfg.KeepDeleted))
	epoch, matches := l.agreed(partition)
	return min(limit, epoch<<epochBits), slices.Clone(matches)
}

// announced returns the stamp up to which all servers know of purges.
func (l *layer) announced() uint64 {
	known := l.tally.purged
	for _, p := range l.peers {
		known = min(known, p.purged)
	}
	return known
}

func (l *layer) sweep() {
	for ; len(l.due) > 0 && !l.sweeping; l.due = l.due[1:] {
		b := l.due[0]
		limit, matches := l.clearance(b.partition)
		least := max(b.oldestDead, l.changed+1)
		// However long tombstones are kept, a short calm will do, or daily restarts would starve it.
		calm := limit+uint64(l.cfg.KeepDeleted-min(l.cfg.KeepDeleted, defaultKeepDeleted)) > l.changed
		if limit >= b.oldestDead && calm && l.tally.purged < least {
			l.sweeping = true
			l.learn(max(limit, least), func(bool) { l.sweeping = false }) // it is within the consent
		}
		if limit = min(limit, l.announced()); limit < b.oldestDead || l.announced() < least {
			continue
		}
		var removed int
		var more bool
		l.sweeping = true
		l.do(func(g *ledger) { removed, more = g.purge(b.partition, limit, matches) }, func() {
			l.purged.Add(uint64(removed))
			if removed > 0 {
				l.port.Log().Debug("purged tombstones")
			}
			if l.sweeping = false; more && !slices.ContainsFunc(l.due, func(o balance) bool { return o.partition == b.partition }) {
				l.due = slices.Insert(l.due, 0, b)
			}
			l.pause.After(0) // so that clients get a turn
		})
	}
}

// purge sweeps the next slice of a partition, unless a tombstone has come since the matches
// that has changed what they agree on.
func (g *ledger) purge(partition int, limit uint64, matches []match) (removed int, more bool) {
	a := &g.accounts[partition]
	if slices.ContainsFunc(matches, func(m match) bool { return a.asOf(m.epoch) != m.sum }) {
		return 0, false
	}
	whole := shard.SpanOf(partition, len(g.accounts))
	if a.swept == 0 {
		a.oldestLeft = math.MaxUint64
	}
	span := slice(whole, whole.First+a.swept, a.live+a.dead)
	var doomed []record
	g.Scan(span, func(k shard.Key, h shard.Head) {
		if !h.Live && h.Stamp <= limit {
			doomed = append(doomed, record{Key: shard.Key{Hash: k.Hash, Name: bytes.Clone(k.Name)}, Head: h})
		} else if !h.Live {
			a.oldestLeft = min(a.oldestLeft, h.Stamp)
		}
	})
	for _, r := range doomed {
		g.Table.Put(r.Key, r.Head, shard.Head{}, nil)
		g.count(r.Hash, r.Head, shard.Head{})
	}
	if a.swept = span.Last - whole.First + 1; span.Last == whole.Last {
		a.swept, a.oldestDead = 0, a.oldestLeft
	}
	return len(doomed), a.swept != 0
}
