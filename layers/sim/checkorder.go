package sim

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A line is a group's sequence of broadcasts, as far as anyone has delivered it.
type line struct {
	entries []entry
	counts  map[view.ID]int // entries by sender
}

type entry struct {
	from view.ID
	digest
}

func (l *line) add(e entry) {
	l.entries = append(l.entries, e)
	l.counts[e.from]++
}

// fork returns a new line that starts with the first n entries of l.
func (l *line) fork(n uint64) *line {
	f := &line{counts: map[view.ID]int{}}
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

// followLine ties a member to its group's line. A forced group's line starts
// with what its members had delivered.
func (m *Member) followLine(e view.Installed) {
	g, v := m.group, e.View
	m.orderSelf, m.orderGroup = e.Self.ID, v.Group
	shared := g.record.lines[v.Group]
	switch {
	case !v.IsMember(e.Self.ID) || shared != nil && shared == m.line:
		return
	case shared == nil:
		shared = m.line.fork(m.position)
		g.record.lines[v.Group] = shared
	case m.position > uint64(len(shared.entries)) || !slices.Equal(m.line.fork(m.position).entries, shared.entries[:m.position]):
		g.violate(UniformOrder, "%s entered %v with deliveries that the others do not have. %s", m.Name(), v, m.divergence)
		return
	}
	m.line, m.divergence = shared, ""
}

func (m *Member) noteSnapshot(s totalorder.Snapshot) {
	m.group.record.snapshots[s.At.Position] = m.line
}

func (m *Member) checkRestore(r totalorder.Restore) {
	if !r.Last {
		return
	}
	m.checkDivergence()
	record := &m.group.record
	shared := record.lines[m.orderGroup]
	if origin := record.snapshots[r.Position]; shared == nil && m.disk != nil && (origin != nil || r.Position == 0) {
		// A new group, which goes on from a stored snapshot.
		shared = origin.fork(r.Position)
		record.lines[m.orderGroup] = shared
	}
	if shared == nil || r.Position > uint64(len(shared.entries)) {
		m.group.violate(UniformOrder, "%s restored a state at %d, which nobody has delivered", m.Name(), r.Position)
		return
	}
	m.line, m.position = shared, r.Position
}

func (m *Member) checkResumption(r totalorder.Resumed) {
	if m.line != m.group.record.lines[m.orderGroup] || r.Position != m.position {
		m.group.violate(UniformOrder, "%s resumed at %d, but has delivered %d, or those of another group",
			m.Name(), r.Position, m.position)
	}
}

func (m *Member) checkDelivery(d totalorder.Deliver) {
	g, got := m.group, entry{d.From, digestOf(d.Msg)}
	if m.line == nil || d.Position != m.position+1 {
		g.violate(UniformOrder, "%s delivered position %d after %d", m.Name(), d.Position, m.position)
		return
	}
	if m.position < uint64(len(m.line.entries)) && m.line.entries[m.position] != got {
		// Only a FORCE excuses this, and only if it installs its view in this turn.
		m.divergence = fmt.Sprintf("%s delivered another message at position %d than another process did", m.Name(), d.Position)
		m.line = m.line.fork(m.position)
		g.After(0, m.checkDivergence)
	}
	if m.position++; m.position <= uint64(len(m.line.entries)) {
		return
	}
	sent, next := g.record.broadcasts[d.From], m.line.counts[d.From]
	switch {
	case next < len(sent) && sent[next] == got.digest:
	case next < len(sent) && slices.Contains(sent[next:], got.digest):
		g.violate(SenderOrder, "%s delivered, at position %d, a message ahead of its sender's earlier one", m.Name(), d.Position)
	default:
		g.violate(ExactlyOnce, "%s delivered, at position %d, a message again, or one that was not sent", m.Name(), d.Position)
	}
	m.line.add(got)
}

func (m *Member) checkDivergence() {
	if m.divergence != "" {
		m.group.violate(UniformOrder, "%s", m.divergence)
	}
}

// behind says what a running member has yet to deliver, or returns "".
func (m *Member) behind() string {
	if !m.ordering || m.line == nil {
		return ""
	}
	if have, want := m.position, len(m.line.entries); have < uint64(want) {
		return fmt.Sprintf("%s has delivered %d messages, and another process %d", m.Name(), have, want)
	}
	if have, want := m.line.counts[m.ID], len(m.group.record.broadcasts[m.ID]); have < want {
		return fmt.Sprintf("%s has broadcast %d messages, of which %d are delivered", m.Name(), want, have)
	}
	return ""
}
