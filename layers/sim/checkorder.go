package sim

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A sequence is a group's broadcasts in their total order, as far as anyone has delivered them.
type sequence struct {
	entries []entry
	counts  map[view.ID]int // entries by sender
}

type entry struct {
	from view.ID
	digest
}

func (l *sequence) add(e entry) {
	l.entries = append(l.entries, e)
	l.counts[e.from]++
}

// fork returns a new sequence that starts with the first n entries of l.
func (l *sequence) fork(n uint64) *sequence {
	f := &sequence{counts: map[view.ID]int{}}
	if l != nil {
		for _, e := range l.entries[:n] {
			f.add(e)
		}
	}
	return f
}

func (m *Member) noteBroadcast(b totalorder.Broadcast) {
	if r := &m.group.record; m.orderSelf != 0 {
		r.broadcasts[m.orderSelf] = append(r.broadcasts[m.orderSelf], digestOf(b.Msg))
	}
}

// followSequence ties a member to its group's sequence. The sequence of a forced group starts
// with what its members had delivered.
func (m *Member) followSequence(e view.Installed) {
	g, v := m.group, e.View
	m.orderSelf = e.Self.ID
	m.orderGroup = v.Group
	shared := g.record.sequences[v.Group]
	alreadyFollows := shared != nil && shared == m.sequence
	if !v.IsMember(e.Self.ID) || alreadyFollows {
		return
	}
	if shared == nil {
		shared = m.sequence.fork(m.position)
		g.record.sequences[v.Group] = shared
	} else if !m.hasDeliveredPrefixOf(shared) {
		g.violate(UniformOrder, "%s entered %v with deliveries that the others do not have. %s",
			m.Name(), v, m.divergence)
		return
	}
	m.sequence = shared
	m.divergence = ""
}

func (m *Member) hasDeliveredPrefixOf(s *sequence) bool {
	if m.position > uint64(len(s.entries)) {
		return false
	}
	return slices.Equal(m.sequence.fork(m.position).entries, s.entries[:m.position])
}

func (m *Member) noteSnapshot(s totalorder.Snapshot) {
	m.group.record.snapshots[s.At.Position] = m.sequence
}

func (m *Member) checkRestore(r totalorder.Restore) {
	if !r.Last {
		return
	}
	m.checkDivergence()
	record := &m.group.record
	shared := record.sequences[m.orderGroup]
	origin := record.snapshots[r.Position]
	knownSnapshot := origin != nil || r.Position == 0
	if shared == nil && m.disk != nil && knownSnapshot {
		// A new group, which goes on from a stored snapshot.
		shared = origin.fork(r.Position)
		record.sequences[m.orderGroup] = shared
	}
	if shared == nil || r.Position > uint64(len(shared.entries)) {
		m.group.violate(UniformOrder, "%s restored a state at %d, which nobody has delivered", m.Name(), r.Position)
		return
	}
	m.sequence, m.position = shared, r.Position
}

func (m *Member) checkResumption(r totalorder.Resumed) {
	if m.sequence != m.group.record.sequences[m.orderGroup] || r.Position != m.position {
		m.group.violate(UniformOrder, "%s resumed at %d, but has delivered %d, or those of another group",
			m.Name(), r.Position, m.position)
	}
}

func (m *Member) checkDelivery(d totalorder.Deliver) {
	g := m.group
	got := entry{d.From, digestOf(d.Msg)}
	if m.sequence == nil || d.Position != m.position+1 {
		g.violate(UniformOrder, "%s delivered position %d after %d", m.Name(), d.Position, m.position)
		return
	}
	if m.position < uint64(len(m.sequence.entries)) && m.sequence.entries[m.position] != got {
		// Only a FORCE excuses this, and only if it installs its view in this turn.
		m.divergence = fmt.Sprintf("%s delivered another message at position %d than another process did",
			m.Name(), d.Position)
		m.sequence = m.sequence.fork(m.position)
		g.After(0, m.checkDivergence)
	}
	m.position++
	if m.position > uint64(len(m.sequence.entries)) { // nobody has delivered this position before
		m.checkSenderOrder(got)
		m.sequence.add(got)
	}
}

// checkSenderOrder requires that the next entry of the sequence is its sender's next broadcast.
func (m *Member) checkSenderOrder(got entry) {
	sent := m.group.record.broadcasts[got.from]
	delivered := m.sequence.counts[got.from]
	pending := sent[min(delivered, len(sent)):]
	i := slices.Index(pending, got.digest)
	if i < 0 {
		m.group.violate(ExactlyOnce, "%s delivered, at position %d, a message again, or one that was not sent",
			m.Name(), m.position)
	} else if i > 0 {
		m.group.violate(SenderOrder, "%s delivered, at position %d, a message ahead of its sender's earlier one",
			m.Name(), m.position)
	}
}

func (m *Member) checkDivergence() {
	if m.divergence != "" {
		m.group.violate(UniformOrder, "%s", m.divergence)
	}
}

// behind says what a running member has yet to deliver, or returns "".
func (m *Member) behind() string {
	if !m.ordering || m.sequence == nil {
		return ""
	}
	if have, want := m.position, len(m.sequence.entries); have < uint64(want) {
		return fmt.Sprintf("%s has delivered %d messages, and another process %d", m.Name(), have, want)
	}
	if have, want := m.sequence.counts[m.ID], len(m.group.record.broadcasts[m.ID]); have < want {
		return fmt.Sprintf("%s has broadcast %d messages, of which %d are delivered", m.Name(), want, have)
	}
	return ""
}
