package sim

import (
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// This file judges whether a group can go on by itself, from what has truly survived.

// voterState is what a process's first tap knows of the votes in its group.
type voterState struct {
	incarnations []view.ID     // all that have been in a view
	memberOf     view.GroupID  // the latest group in which it has been a member
	witnesses    []view.Member // of its view, in memory
	voters       membership.Voters
}

func (m *Member) noteIncarnation(e view.Installed) {
	if !slices.Contains(m.incarnations, e.Self.ID) {
		m.incarnations = append(m.incarnations, e.Self.ID)
	}
	if e.View.IsMember(e.Self.ID) {
		m.memberOf = e.View.Group
	}
}

func (m *Member) noteVoters(e membership.Voters) {
	m.voters = e
	m.disk.identity = e.Self
	if !slices.Contains(m.group.diskGroups, e.Group) {
		m.group.diskGroups = append(m.group.diskGroups, e.Group)
	}
}

// alive reports whether an incarnation is still in a view, and is not leaving.
func (g *Group) alive(id view.ID) bool {
	return slices.ContainsFunc(g.all, func(m *Member) bool {
		stays := m.Up() && !m.leaving
		return stays && m.ID == id && m.View.Number != 0
	})
}

// hasQuorum reports whether a quorum of the process's view survives. The process gone, which may be
// nil, is counted as dead.
func (m *Member) hasQuorum(gone *Member) bool {
	g, v := m.group, m.View
	survives := func(id view.ID) bool {
		if gone != nil && slices.Contains(gone.incarnations, id) {
			return false
		}
		if v.IsMember(id) {
			return g.alive(id)
		}
		return slices.ContainsFunc(g.Running(), func(w *Member) bool {
			return slices.Contains(w.incarnations, id) && w.lastGroup == v.Group && !w.leaving
		})
	}
	voters := view.View{Members: slices.Concat(v.Members, m.witnesses)}
	return voters.Quorum(survives) && slices.ContainsFunc(v.Members, func(o view.Member) bool { return survives(o.ID) })
}

// majorityKeptMemory reports whether a group in memory has promised to go on without FORCE: it has
// just the servers that it expects, and a majority of them has been in it and still runs.
// The process without, if any, is not counted.
func (g *Group) majorityKeptMemory(id view.GroupID, commands []Command, without *Member) bool {
	var last view.View
	for key, v := range g.record.views {
		if key.group == id && v.Number > last.Number {
			last = v
		}
	}
	majority := len(commands)/2 + 1
	switch {
	case slices.ContainsFunc(commands, func(c Command) bool { return c.Expect != len(commands) }):
		return false
	case last.Level < level.Witnesses:
		return false
	case len(last.Members) < majority: // the state was not on a majority
		return false
	case g.steps[logevent.VsyncWitnessExpired] > 0:
		return false
	case g.falselyRefused: // a server that runs may have been taken for stopped
		return false
	}
	lost := func(m *Member) bool { return m.memberOf != id || m.leaving || m == without }
	kept := slices.DeleteFunc(g.Running(), lost)
	return len(kept) >= majority
}

// disksHaveQuorum reports whether a majority of the voters of any group have kept their disks, by
// the latest list that a running process has of them.
func (g *Group) disksHaveQuorum() bool {
	running := g.Running()
	lost := func(identity uint64) bool {
		return !slices.ContainsFunc(running, func(m *Member) bool { return m.disk.identity == identity })
	}
	for _, m := range running {
		outdated := slices.ContainsFunc(running, func(o *Member) bool {
			return o.voters.Group == m.voters.Group && o.voters.Version > m.voters.Version
		})
		survivors := slices.DeleteFunc(slices.Clone(m.voters.All), lost)
		if !outdated && 2*len(survivors) > len(m.voters.All) {
			return true
		}
	}
	return false
}

// checkRefusal requires a cause for a refusal in a storm or a calm, where all commands are right.
func (g *Group) checkRefusal(n *Node) {
	if !g.refusalsNeedCause {
		return
	}
	forgotten := g.host(n.Name()).forgotten
	olderRelease := n.level < level.Latest
	suspectDisk := len(g.diskGroups) > 1 // its disk may be of another group, or be ahead of a FORCE
	if !forgotten && !olderRelease && !suspectDisk {
		g.violate(Progress, "%s was wrongly %v", n.Name(), n.Err())
	}
}
