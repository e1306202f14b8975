package repair

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	beatEvery = time.Second
	// lagEpochs is how far back checksums are told: long enough for a write to have reached
	// all holders.
	lagEpochs = 4
)

// A match is a checksum that another holder has had too.
type match struct {
	peer       view.ID
	epoch, sum uint64
}

// A comparison is how the other holders' latest checksums for a partition compare with this
// server's. It begins afresh when the holders change.
type comparison struct {
	matches []match // from those who have also seen the whole group, and the same holders
	differs []view.ID
}

// A balance is an account, as the handlers see it.
type balance struct {
	partition, live, dead   int
	sum, newest, oldestDead uint64
}

func (g *ledger) balance(partition int, epoch uint64) balance {
	a := &g.accounts[partition]
	return balance{partition, a.live, a.dead, a.asOf(epoch), a.newest, a.oldestDead}
}

// whole reports whether every server of the group is in reach, and has said what it holds.
func (l *layer) whole() bool {
	return l.place.Parts != nil && len(l.place.Absent)+len(l.reach.Absent) == 0 &&
		slices.EqualFunc(l.place.Others, l.peers, func(placed layers.Peer, p *peer) bool { return placed.ID == p.ID })
}

// audit sends each peer a beat, with the checksums of the partitions that both hold.
func (l *layer) audit() {
	if l.auditing || l.place.Parts == nil {
		return
	}
	l.auditing = true
	epoch := max(l.clock.Now()>>epochBits, lagEpochs) - lagEpochs
	consent := l.nextConsent(epoch)
	var held []balance
	for p := range l.parts {
		if l.place.Mine(p) != shard.None {
			held = append(held, balance{partition: p})
		}
	}
	l.do(func(g *ledger) {
		for i := range held {
			held[i] = g.balance(held[i].partition, epoch)
		}
		g.vow(vows{consent: consent})
		g.Sync() // others will purge on this server's word
	}, func() {
		l.auditing = false
		whole := l.whole()
		audit := shard.Audit{Silent: map[view.ID]time.Duration{}}
		var all letters
		for _, b := range held {
			part := &l.place.Parts[b.partition]
			audit.Partitions = append(audit.Partitions, shard.Account{Number: b.partition, Keys: b.live, Checksum: b.sum, Differs: len(l.parts[b.partition].differs) > 0})
			for _, h := range part.Holders {
				body := all.to(h.ID)
				*body = le.AppendUint32(le.AppendUint64(binary.AppendUvarint(*body, uint64(b.partition)), b.sum), roll(part, whole))
			}
		}
		for _, p := range l.peers {
			l.beat(p.ID, epoch, *all.to(p.ID))
			if !p.heard.IsZero() {
				audit.Silent[p.ID] = l.port.Now().Sub(p.heard)
			}
		}
		stack.Up(l.port, audit)
		l.plan(held)
	})
}

// roll is zero from a server that misses another, and otherwise stands for the holders.
func roll(part *shard.Part, whole bool) uint32 {
	return (uint32(part.Roll) | 1) * uint32(codec.Flag(whole))
}

func (l *layer) beat(to view.ID, epoch uint64, sums []byte) {
	l.send(to, sums, kindBeat, l.tally.consent, l.tally.purged, l.tally.oldest, l.floor(), epoch)
}

func (l *layer) onBeat(from *peer, msg stack.Message) {
	var theirs standing
	var floor, epoch uint64
	if !codec.Pop(&msg, &theirs.consent, &theirs.purged, &theirs.oldest, &floor, &epoch) {
		return
	}
	first := from.heard.IsZero()
	from.floor, from.epoch = floor, max(from.epoch, epoch)
	switch from.heard, from.standing = l.port.Now(), theirs; {
	case first:
		l.vet(from)
		l.passReach()
	case from.stale && !from.missed(l.horizon):
		l.vetAgain(from)
	case from.stale:
	default:
		if from.purged > l.tally.purged {
			l.heed(from)
		}
		l.compare(from, epoch, msg.Bytes())
	}
}

// compare takes in a peer's checksums.
func (l *layer) compare(from *peer, epoch uint64, sums []byte) {
	type claim struct {
		sum  uint64
		roll uint32
		mine balance
	}
	var claims []claim
	for in := (codec.Reader{Rest: sums}); in.More() && l.place.Parts != nil; {
		c := claim{mine: balance{partition: in.Int(len(l.parts))}}
		if c.sum, c.roll = in.Uint64(), in.Uint32(); !in.Bad {
			claims = append(claims, c)
		}
	}
	if len(claims) == 0 {
		return
	}
	l.do(func(g *ledger) {
		for i := range claims {
			claims[i].mine = g.balance(claims[i].mine.partition, epoch)
		}
	}, func() {
		whole := l.whole()
		slices.SortStableFunc(claims, func(a, b claim) int { return cmp.Compare(b.mine.newest, a.mine.newest) })
		for _, c := range claims {
			p := c.mine.partition
			part, seen := &l.place.Parts[p], &l.parts[p]
			seen.matches = slices.DeleteFunc(seen.matches, func(m match) bool { return m.peer == from.ID })
			seen.differs = slices.DeleteFunc(seen.differs, func(id view.ID) bool { return id == from.ID })
			switch {
			case c.sum != c.mine.sum && part.StateOf(from.ID) == shard.Ready && l.place.Mine(p) == shard.Ready:
				seen.differs = append(seen.differs, from.ID)
				l.offer(from, p)
			case c.sum == c.mine.sum && whole && c.roll == roll(part, whole):
				seen.matches = append(seen.matches, match{from.ID, epoch, c.sum})
			}
		}
		l.give()
	})
}

// offer lines up a copy for a holder whose checksum differs, unless there is one already.
func (l *layer) offer(to *peer, partition int) {
	same := func(g *gift) bool { return g != nil && g.Partition == partition }
	if l.peer(to.ID) != nil && !same(to.giving) && !slices.ContainsFunc(to.waiting, same) {
		l.port.Log().Debug("checksums differ")
		to.waiting = append(to.waiting, &gift{Copy: shard.Copy{Partition: partition, To: to.ID}, background: true})
	}
}
