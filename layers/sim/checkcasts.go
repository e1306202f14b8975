package sim

import (
	"maps"
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A castLog holds what has been delivered in one view, by sender.
type castLog map[view.ID][]digest

// A sentCast is a cast as its sender's tap saw it.
type sentCast struct {
	digest
	within uint64 // as in the Cast
	// after is set under a CausalTap: how many casts of each process the sender had delivered.
	after       map[view.ID]int
	deliveredIn viewKey
}

// allowedIn reports whether the cast may be delivered in the view of that number.
func (c *sentCast) allowedIn(number uint64) bool { return c.within == 0 || c.within == number }

func (m *Member) noteCast(c layers.Cast) {
	if m.castView == (viewKey{}) {
		return
	}
	sent := sentCast{digest: digestOf(c.Msg), within: c.Within}
	if m.causal {
		sent.after = maps.Clone(m.castsSeen)
	}
	r := &m.group.record
	r.sentCasts[m.ID] = append(r.sentCasts[m.ID], sent)
}

// checkCast compares a delivery with what the other processes have delivered in the same view.
func (m *Member) checkCast(d layers.Deliver) {
	g := m.group
	key := m.castView
	if key == (viewKey{}) {
		g.violate(SameDeliveries, "%s delivered a cast outside any view", m.Name())
		return
	}
	got := digestOf(d.Msg)
	m.checkCastOrder(d.From, got)
	m.delivered[d.From] = append(m.delivered[d.From], got)

	mine := m.delivered[d.From]
	longest := g.record.casts[key][d.From]
	cut, viewEnded := g.record.cuts[key]
	switch {
	case len(mine) <= len(longest) && longest[len(mine)-1] != got:
		g.violate(SameDeliveries, "%s and another process differ on cast %d of a sender in view %d",
			m.Name(), len(mine), key.number)
	case viewEnded && len(mine) > len(cut[d.From]):
		g.After(0, func() { // a FORCE that is installed in this turn excuses it
			if m.castView.group == key.group || m.castView == (viewKey{}) {
				g.violate(SameDeliveries, "%s delivered a cast in view %d that the next view never did",
					m.Name(), key.number)
			}
		})
	case len(mine) > len(longest):
		g.record.casts[key][d.From] = mine
	}
}

// checkCastOrder finds a delivery among its sender's casts. The delivery may skip casts that were
// bound to another view. The first delivery from a sender may also skip those from before this
// process came.
func (m *Member) checkCastOrder(from view.ID, got digest) {
	number := m.castView.number
	allowed := func(c sentCast) bool { return c.allowedIn(number) }
	matches := func(c sentCast) bool { return c.digest == got && c.allowedIn(number) }

	seen, heardBefore := m.castsSeen[from]
	unseen := m.group.record.sentCasts[from][seen:]
	i := slices.IndexFunc(unseen, matches)
	m.castsSeen[from] = seen + i + 1
	if i < 0 {
		m.group.violate(ExactlyOnce, "%s delivered a cast again, or one that was not sent for view %d",
			m.Name(), number)
		return
	}
	if heardBefore && slices.ContainsFunc(unseen[:i], allowed) {
		m.group.violate(SenderOrder, "%s delivered cast %d of a sender after cast %d", m.Name(), seen+i+1, seen)
	}
	m.checkCauses(&unseen[i])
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
		causeView := m.group.record.sentCasts[sender][count-1].deliveredIn
		wasPresent := causeView.group == m.castView.group && causeView.number >= m.firstView
		if wasPresent && m.castsSeen[sender] < count {
			m.group.violate(CausalOrder, "%s delivered a cast before cast %d of another sender, "+
				"which its own sender had delivered", m.Name(), count)
		}
	}
}

// enterCastView ends the process's casts in its old view, and begins those of the new one.
func (m *Member) enterCastView(e view.Installed) {
	wasInView := m.castView != viewKey{}
	if wasInView && m.castView.group == e.View.Group {
		m.checkCut()
	} else { // it comes from outside, or through a FORCE, which makes no promise about the old view
		m.castsSeen = map[view.ID]int{}
		m.firstView = e.View.Number
	}
	m.castView = viewKey{e.View.Group, e.View.Number}
	m.delivered = castLog{}
	if casts := m.group.record.casts; casts[m.castView] == nil {
		casts[m.castView] = castLog{}
	}
}

// checkCut compares what the process has delivered in the view that it is leaving with what the
// others have.
func (m *Member) checkCut() {
	g := m.group
	old := m.castView
	cut, viewEnded := g.record.cuts[old]
	if viewEnded && !sameLengths(cut, m.delivered) {
		g.violate(SameDeliveries, "%s and another process left view %d with different deliveries", m.Name(), old.number)
	} else if !sameLengths(g.record.casts[old], m.delivered) {
		g.violate(SameDeliveries, "%s left view %d without a cast that another process had delivered",
			m.Name(), old.number)
	}
	g.record.cuts[old] = m.delivered
}

func sameLengths(a, b castLog) bool {
	return maps.EqualFunc(a, b, func(x, y []digest) bool { return len(x) == len(y) })
}
