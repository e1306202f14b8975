package sim

import (
	"maps"
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A castLog holds what has been delivered in one view, by sender.
type castLog map[view.ID][]digest

type sentCast struct {
	digest
	within uint64
	// Under a CausalTap: how far into each sender's casts its sender had delivered,
	// and the view in which it was itself delivered.
	after       map[view.ID]int
	deliveredIn viewKey
}

func (m *Member) noteCast(c layers.Cast) {
	if r := &m.group.record; m.castView != (viewKey{}) {
		sent := sentCast{digest: digestOf(c.Msg), within: c.Within}
		if m.causal {
			sent.after = maps.Clone(m.castsSeen)
		}
		r.sentCasts[m.ID] = append(r.sentCasts[m.ID], sent)
	}
}

func (m *Member) checkCast(d layers.Deliver) {
	g, got, key := m.group, digestOf(d.Msg), m.castView
	if key == (viewKey{}) {
		g.violate(SameDeliveries, "%s delivered a cast outside any view", m.Name())
		return
	}
	m.checkCastOrder(d.From, got)
	m.delivered[d.From] = append(m.delivered[d.From], got)
	mine, most := m.delivered[d.From], g.record.casts[key]
	switch cut, ended := g.record.cuts[key]; {
	case len(mine) <= len(most[d.From]) && most[d.From][len(mine)-1] != got:
		g.violate(SameDeliveries, "%s and another process differ on cast %d of a sender in view %d", m.Name(), len(mine), key.number)
	case ended && len(mine) > len(cut[d.From]):
		g.After(0, func() { // a FORCE that is installed in this turn excuses it
			if m.castView.group == key.group || m.castView == (viewKey{}) {
				g.violate(SameDeliveries, "%s delivered a cast in view %d that the next view never did", m.Name(), key.number)
			}
		})
	case len(mine) > len(most[d.From]):
		most[d.From] = mine
	}
}

// checkCastOrder finds a delivery among its sender's casts. It may skip those
// that were bound to an earlier view and, if it is the first from that sender,
// those from before this process came.
func (m *Member) checkCastOrder(from view.ID, got digest) {
	sent := m.group.record.sentCasts[from]
	next, begun := m.castsSeen[from]
	is := func(c sentCast) bool { return c.digest == got && (c.within == 0 || c.within == m.castView.number) }
	i := slices.IndexFunc(sent[next:], is)
	switch {
	case i < 0:
		m.group.violate(ExactlyOnce, "%s delivered a cast again, or one that was not sent for view %d", m.Name(), m.castView.number)
	case begun && slices.ContainsFunc(sent[next:next+i], func(c sentCast) bool { return c.within == 0 || c.within == m.castView.number }):
		m.group.violate(SenderOrder, "%s delivered cast %d of a sender after cast %d", m.Name(), next+i+1, next)
	}
	if m.castsSeen[from] = next + i + 1; i >= 0 {
		m.checkCauses(&sent[next+i])
	}
}

// checkCauses requires that the process has delivered all that the sender of c had,
// except what the group delivered before this process came.
func (m *Member) checkCauses(c *sentCast) {
	c.deliveredIn = m.castView
	for _, sender := range slices.Sorted(maps.Keys(c.after)) {
		count := c.after[sender]
		if count == 0 { // after a violation
			continue
		}
		in := m.group.record.sentCasts[sender][count-1].deliveredIn
		if m.castsSeen[sender] < count && in.group == m.castView.group && in.number >= m.firstView {
			m.group.violate(CausalOrder, "%s delivered a cast before cast %d of another sender, which its own sender had delivered", m.Name(), count)
		}
	}
}

// checkCut compares what the process delivered in the view that it now leaves.
func (m *Member) checkCut(e view.Installed) {
	g, old := m.group, m.castView
	if old == (viewKey{}) {
		m.castsSeen = map[view.ID]int{}
	}
	if old.group == e.View.Group { // FORCE makes no promise about those left behind
		if cut, ok := g.record.cuts[old]; ok && !sameLengths(cut, m.delivered) {
			g.violate(SameDeliveries, "%s and another process left view %d with different deliveries", m.Name(), old.number)
		} else if !sameLengths(g.record.casts[old], m.delivered) {
			g.violate(SameDeliveries, "%s left view %d without a cast that another process had delivered", m.Name(), old.number)
		}
		g.record.cuts[old] = m.delivered
	} else if old != (viewKey{}) {
		m.castsSeen = map[view.ID]int{}
	}
	if old.group != e.View.Group {
		m.firstView = e.View.Number
	}
	m.castView, m.delivered = viewKey{e.View.Group, e.View.Number}, castLog{}
	if g.record.casts[m.castView] == nil {
		g.record.casts[m.castView] = castLog{}
	}
}

func sameLengths(a, b castLog) bool {
	return maps.EqualFunc(a, b, func(x, y []digest) bool { return len(x) == len(y) })
}
