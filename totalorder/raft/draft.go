package raft

import (
	"cmp"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// A draft is the next configuration while the leader works it out. Raft is safe only if each
// configuration adds or removes one voter at most, and a draft holds to that.
type draft struct {
	configuration
	previous      *configuration
	changesVoters bool
}

func newDraft(previous *configuration) *draft {
	d := &draft{configuration: *previous, previous: previous}
	d.Version++
	d.Servers = slices.Clone(d.Servers)
	return d
}

// addLearner lists a new server, if there is room.
func (d *draft) addLearner(id serverID, m view.Member) {
	if len(d.Servers) < view.MaxMembers {
		d.Servers = append(d.Servers, server{ID: id, Name: m.Name, Addr: m.Addr, Since: d.Version})
	}
}

func (d *draft) addsLearner() bool {
	return d.has(func(s *server) bool { return !d.previous.lists(s.ID) })
}

// admit puts an incarnation of a server into the view as a joiner, unless another there has its name.
func (d *draft) admit(id serverID, m view.Member) {
	isNameTaken := d.has(func(other *server) bool { return other.ID != id && other.inView() && other.Name == m.Name })
	if isNameTaken {
		return
	}
	s := d.find(id)
	s.Name = m.Name
	s.Addr = m.Addr
	s.Incarnation = m.ID
	s.IsMember = false
	s.Since = d.Version
}

// promote makes a joiner the youngest member, and its server a voter. It does nothing if that would be
// a second change of the voters.
func (d *draft) promote(id serverID) {
	s := *d.find(id)
	if !s.IsVoter && !d.takeVoterChange() {
		return
	}
	s.IsVoter = true
	s.IsMember = true
	d.Servers = append(d.serversWithout(id), s)
}

// exclude takes a server's incarnation out of the view. The server keeps its vote.
func (d *draft) exclude(id serverID) {
	s := d.find(id)
	s.Incarnation = 0
	s.IsMember = false
	s.Since = d.Version
}

// remove takes a server off the list. It returns false if that would be a second change of the voters.
func (d *draft) remove(id serverID) bool {
	if d.isVoter(id) && !d.takeVoterChange() {
		return false
	}
	d.Servers = d.serversWithout(id)
	return true
}

// takeVoterChange uses up the one change of voters, and reports whether it was still free.
func (d *draft) takeVoterChange() bool {
	wasFree := !d.changesVoters
	d.changesVoters = true
	return wasFree
}

// nameLeader makes a server the view's leader, if it is a member.
func (d *draft) nameLeader(id serverID) {
	leader := *d.find(id)
	if !leader.IsMember {
		return
	}
	if d.level() >= level.OldestFirst {
		d.Leader = leader.Incarnation
		return
	}
	firstMember := slices.IndexFunc(d.Servers, func(s server) bool { return s.IsMember })
	if d.Servers[firstMember].ID != id {
		d.Servers = slices.Insert(d.serversWithout(id), 0, leader)
	}
}

// raiseLevel raises the feature level. From level.OldestFirst on, the order of the members no longer
// tells who leads, so it is put right by when each has entered the view.
func (d *draft) raiseLevel(to int) {
	if d.level() < level.OldestFirst && to >= level.OldestFirst {
		d.Leader = d.view().Leader().ID
		slices.SortStableFunc(d.Servers, func(a, b server) int { return cmp.Compare(a.Since, b.Since) })
	}
	d.Settings = level.Mark(d.Settings, to)
}

// finish returns the configuration, with the number of a new view if the view has changed. It also
// reports whether anything has.
func (d *draft) finish() (next configuration, isChanged bool) {
	before := d.previous.view()
	after := d.view()
	sameProcesses := slices.Equal(before.Members, after.Members) && slices.Equal(before.Joiners, after.Joiners)
	if !sameProcesses || before.Leader() != after.Leader() || before.Level != after.Level {
		d.ViewNumber++
		return d.configuration, true
	}
	return d.configuration, !slices.Equal(d.Servers, d.previous.Servers)
}
