package membership

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// maxFailures bounds the addresses whose failures are remembered.
const maxFailures = 8 * view.MaxMembers

// Contacts are where a process may find its group, and how its links have fared.
type Contacts struct {
	layers.Contacts
	// failures holds the last trouble with each address that has not answered since.
	failures map[netip.AddrPort]layers.LinkDown
	// answered holds the seeds that have ever answered. It is nil until [Announcements] has come up,
	// which the simulator's gossip does not send.
	answered   map[netip.AddrPort]bool
	mismatches mismatches
}

// Update takes in gossip's news, and reports whether the seeds have changed.
func (c *Contacts) Update(news layers.Contacts) (fresh bool) {
	fresh = !slices.Equal(news.Seeds, c.Seeds)
	c.Contacts = news
	maps.DeleteFunc(c.answered, func(addr netip.AddrPort, _ bool) bool { return !slices.Contains(c.Seeds, addr) })
	return fresh
}

// Failed records trouble with a link.
func (c *Contacts) Failed(d layers.LinkDown) {
	if c.failures == nil || len(c.failures) >= maxFailures { // those that last are soon recorded again
		c.failures = map[netip.AddrPort]layers.LinkDown{}
	}
	d.Detail = cmp.Or(d.Detail, describeCause(d.Cause))
	c.failures[d.Peer] = d
	c.mismatches.restartGrace(d.Peer)
}

// describeCause stands in for the Detail that a transport has left out.
func describeCause(cause layers.Cause) string {
	switch cause {
	case layers.Vacant:
		return "nothing listens there"
	case layers.Foreign:
		return "what listens there refuses this server"
	default:
		return "the link has failed"
	}
}

// Answered records that addr has been heard from.
func (c *Contacts) Answered(addr netip.AddrPort) {
	delete(c.failures, addr)
	c.mismatches.restartGrace(addr)
	if c.answered != nil && slices.Contains(c.Seeds, addr) {
		c.answered[addr] = true
	}
}

func (c *Contacts) otherSeeds(self netip.AddrPort) []netip.AddrPort {
	return slices.DeleteFunc(slices.Clone(c.Seeds), func(a netip.AddrPort) bool { return a == self })
}

// Foreign returns the first seed's reason if every seed refuses this process's links, for its key,
// group name or wire version. Otherwise it returns "".
func (c *Contacts) Foreign(self netip.AddrPort) (reason string) {
	if c.Problem != "" {
		return ""
	}
	for _, seed := range c.otherSeeds(self) {
		f := c.failures[seed]
		if f.Cause != layers.Foreign {
			return ""
		}
		reason = cmp.Or(reason, fmt.Sprintf("%s: %s", seed, f.Detail))
	}
	return reason
}

// Trouble says which seeds cannot be reached and why. Each clause begins with a semicolon, so that
// the text can be appended to a reason. Alone says that the process has heard from nobody.
func (c *Contacts) Trouble(self netip.AddrPort, alone bool) (text string) {
	if c.Problem != "" {
		text = "; " + c.Problem
	}
	if len(c.Seeds) == 1 && c.Seeds[0] == self && alone {
		text += "; its only seed is itself: to found a group, give no seeds, or say how many to expect"
	}
	for _, seed := range c.otherSeeds(self) {
		if c.mismatches.isConfirmedAt(seed) {
			continue
		}
		neverAnswered := c.answered != nil && !c.answered[seed]
		if f, failed := c.failures[seed]; failed {
			text += fmt.Sprintf("; seed %s is unreachable: %s", seed, f.Detail)
		} else if alone || neverAnswered {
			text += fmt.Sprintf("; seed %s does not answer, or cannot reach this server at %s, "+
				"or differs from it in a layer that rewrites datagrams", seed, self)
		}
	}
	return text + c.mismatches.describe()
}
