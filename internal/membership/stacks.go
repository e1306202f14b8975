package membership

import (
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Processes compare their layers in their hellos. If they differ in a layer that rewrites
// datagrams, neither can read the other's hellos. So each also announces its layers through gossip,
// whose traffic passes through no other layer.

const (
	// MaxAnnounced bounds the text of an [Announcement]. Gossip exchanges all that it knows in one
	// message, which must stay within what every release reads.
	MaxAnnounced = 240

	// helloGrace is how long a process with other layers must leave hellos unanswered before its
	// announcement counts. An answer tells more, such as the mode that explains the other layers.
	helloGrace = 2 * time.Second
)

// An Announcement travels down whenever it changes, for gossip to spread.
type Announcement struct {
	Layers  string // those that are not local, cut short at MaxAnnounced bytes
	Sum     uint32 // of the whole list
	InGroup bool
}

// Announcements travels up with the latest announcement of each process that discovery believes
// alive. A discovery layer that spreads none sends it once, empty.
type Announcements struct{ All []Announced }

// Announced is another process's announcement.
type Announced struct {
	Addr netip.AddrPort
	Announcement
}

const ellipsis = "..."

// announcementOf describes the layers of a stack, whose list is the last setting of its profile.
func announcementOf(p *stack.Port) Announcement {
	profile := p.Profile()
	list := profile[len(profile)-1].Value
	a := Announcement{Layers: list, Sum: crc32.ChecksumIEEE([]byte(list))}
	if len(list) > MaxAnnounced {
		a.Layers = list[:MaxAnnounced-len(ellipsis)] + ellipsis
	}
	return a
}

// difference says how another process's layers differ from these. Where names the other side.
func (a Announcement) difference(other Announcement, where string) string {
	text := fmt.Sprintf("stack is %q here but %q %s", a.Layers, other.Layers, where)
	if strings.HasSuffix(a.Layers, ellipsis) || strings.HasSuffix(other.Layers, ellipsis) {
		return text
	}
	if missing := other.layersNotIn(a); missing != "" {
		text += fmt.Sprintf(", so this server lacks %q", missing)
	}
	if extra := a.layersNotIn(other); extra != "" {
		text += fmt.Sprintf(", so only this server has %q", extra)
	}
	return text
}

func (a Announcement) layersNotIn(other Announcement) string {
	theirs := strings.Fields(other.Layers)
	isShared := func(name string) bool { return slices.Contains(theirs, name) }
	return strings.Join(slices.DeleteFunc(strings.Fields(a.Layers), isShared), " ")
}

// A mismatch is a process that has announced other layers than this one has.
type mismatch struct {
	Announced
	// silentSince is when it was first seen to neither answer nor fail, or zero.
	silentSince time.Time
	confirmed   bool // that has lasted for helloGrace
}

// mismatches are all such processes.
type mismatches struct {
	own Announcement
	all []mismatch
}

func (ms *mismatches) update(news Announcements) {
	was := ms.all
	ms.all = nil
	for _, a := range news.All {
		if a.Sum == ms.own.Sum {
			continue
		}
		m := mismatch{Announced: a}
		i := slices.IndexFunc(was, func(old mismatch) bool { return old.Addr == a.Addr && old.Sum == a.Sum })
		if i >= 0 {
			m = was[i]
			m.InGroup = a.InGroup
		}
		ms.all = append(ms.all, m)
	}
}

// restartGrace records that an address has answered, or that the link to it has failed. Either
// tells more than an announcement, which may be that of a process that has since stopped.
func (ms *mismatches) restartGrace(addr netip.AddrPort) {
	for i, m := range ms.all {
		if m.Addr == addr {
			ms.all[i] = mismatch{Announced: m.Announced}
		}
	}
}

func (ms *mismatches) isConfirmedAt(addr netip.AddrPort) bool {
	return slices.ContainsFunc(ms.all, func(m mismatch) bool { return m.Addr == addr && m.confirmed })
}

// describe returns a clause for each confirmed mismatch, each after a semicolon.
func (ms *mismatches) describe() string {
	var clauses []string
	for _, m := range ms.all {
		if m.confirmed && len(clauses) < maxExplained {
			clauses = append(clauses, "; "+ms.own.difference(m.Announcement, "at "+m.Addr.String()))
		}
	}
	return strings.Join(clauses, "")
}

// FollowAnnouncements subscribes to the other processes' announcements. It is called in Attach.
func (c *Contacts) FollowAnnouncements(p *stack.Port) {
	c.mismatches.own = announcementOf(p)
	stack.OnUp(p, func(news Announcements) {
		c.mismatches.update(news)
		if c.answered == nil {
			c.answered = map[netip.AddrPort]bool{}
		}
	})
}

// CompareStacks is called at every tick by a process that has never had a group. If a group with
// other layers is in reach, it returns why the process must not found another, and stops the stack
// once the group has had the time to answer.
func (c *Contacts) CompareStacks(p *stack.Port) (waitingFor string) {
	for i := range c.mismatches.all {
		m := &c.mismatches.all[i]
		if m.silentSince.IsZero() {
			m.silentSince = p.Now()
		}
		m.confirmed = p.Now().Sub(m.silentSince) >= helloGrace
		if !m.InGroup {
			continue
		}
		difference := c.mismatches.own.difference(m.Announcement, "in the group")
		waitingFor = fmt.Sprintf("%s (met at %s)", difference, m.Addr)
		if m.confirmed {
			p.Fail(&view.RefusedError{Reason: waitingFor})
			break
		}
	}
	return waitingFor
}
