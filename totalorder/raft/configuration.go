package raft

import (
	"net/netip"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The types of this file are stored and transmitted, under the names of their fields or tags.

// A serverID names one server's storage, and is its ID in Raft.
type serverID uint64

// valid rules out zero, and the IDs that Raft keeps for itself.
func (id serverID) valid() bool { return id != 0 && id < 1<<63 }

// A server is one line of a configuration.
type server struct {
	ID      serverID `msgpack:"Identity"`
	Name    string
	Addr    netip.AddrPort // the last known
	IsVoter bool           `msgpack:"Votes"` // otherwise it is a learner

	Incarnation view.ID // zero while the server is not in the view
	IsMember    bool    `msgpack:"CaughtUp"` // otherwise an incarnation is a joiner
	Since       uint64  // the version of the configuration in which Incarnation last changed
}

func (s *server) inView() bool { return s.Incarnation != 0 }

func (s *server) member() view.Member {
	return view.Member{Name: s.Name, ID: s.Incarnation, Addr: s.Addr}
}

func (s *server) valid() bool {
	if s.IsMember && !s.inView() {
		return false
	}
	return s.ID.valid() && s.Addr.IsValid() && view.CheckName(s.Name) == nil
}

// A configuration is all that a group has agreed about itself: its servers, which of them vote, and
// the view. Nobody may change one that has been proposed.
type configuration struct {
	Group      view.GroupID
	Version    uint64         // one more at each change; zero stands for no configuration
	ViewNumber uint64         `msgpack:"Number"`
	Servers    []server       // in the order of the view
	Settings   stack.Settings // with the feature level
	// Forks are the groups that FORCE has made this one from, the latest last.
	Forks []fork
	// Leader is the incarnation that last led as a member. Below level.OldestFirst it is zero, and
	// that member comes first.
	Leader view.ID `msgpack:",omitempty"`
}

// maxForks bounds how many earlier groups a configuration remembers.
const maxForks = 16

// A fork is an earlier group, and the last entry of its log that this group has taken over.
type fork struct {
	Group view.GroupID
	End   entryID
}

// forkOf returns where this group left an earlier one, or nil if it did not.
func (c *configuration) forkOf(group view.GroupID) *fork {
	i := slices.IndexFunc(c.Forks, func(f fork) bool { return f.Group == group })
	if i < 0 {
		return nil
	}
	return &c.Forks[i]
}

func (c *configuration) wasForcedFrom(group view.GroupID) bool { return c.forkOf(group) != nil }

// find returns a server, or nil if it is not listed.
func (c *configuration) find(id serverID) *server {
	for i := range c.Servers {
		if c.Servers[i].ID == id {
			return &c.Servers[i]
		}
	}
	return nil
}

func (c *configuration) lists(id serverID) bool { return c.find(id) != nil }

func (c *configuration) isVoter(id serverID) bool {
	s := c.find(id)
	return s != nil && s.IsVoter
}

// hasServerAt reports whether addr is the last known address of a server.
func (c *configuration) hasServerAt(addr netip.AddrPort) bool {
	return slices.ContainsFunc(c.Servers, func(s server) bool { return s.Addr == addr })
}

// hasIncarnation reports whether an incarnation is in the view.
func (c *configuration) hasIncarnation(id view.ID) bool {
	return id != 0 && slices.ContainsFunc(c.Servers, func(s server) bool { return s.Incarnation == id })
}

func (c *configuration) count(matches func(*server) bool) int {
	n := 0
	for i := range c.Servers {
		if matches(&c.Servers[i]) {
			n++
		}
	}
	return n
}

func (c *configuration) has(matches func(*server) bool) bool { return c.count(matches) > 0 }

func (c *configuration) voters() int { return c.count(func(s *server) bool { return s.IsVoter }) }

func (c *configuration) hasMember() bool { return c.has(func(s *server) bool { return s.IsMember }) }

// quorum reports whether a majority of the voters match.
func (c *configuration) quorum(matches func(*server) bool) bool {
	votes := c.count(func(s *server) bool { return s.IsVoter && matches(s) })
	return 2*votes > c.voters()
}

// voterNames returns the names of the voters that match.
func (c *configuration) voterNames(matches func(*server) bool) []string {
	var names []string
	for _, s := range c.Servers {
		if s.IsVoter && matches(&s) {
			names = append(names, s.Name)
		}
	}
	return names
}

// serversWithout returns a new slice of all the servers but one.
func (c *configuration) serversWithout(id serverID) []server {
	return slices.DeleteFunc(slices.Clone(c.Servers), func(s server) bool { return s.ID == id })
}

// level returns the group's feature level.
func (c *configuration) level() int { return level.Of(c.Settings) }

// view returns the configuration as the layers above see it.
func (c *configuration) view() view.View {
	v := view.View{Group: c.Group, Number: c.ViewNumber, Settings: level.Unmark(c.Settings), Level: c.level()}
	for _, s := range c.Servers {
		if s.IsMember {
			v.Members = append(v.Members, s.member())
		} else if s.inView() {
			v.Joiners = append(v.Joiners, s.member())
		}
	}
	if v.IsMember(c.Leader) && v.Members[0].ID != c.Leader {
		v.LeaderID = c.Leader
	}
	return v
}

// confState returns the configuration as Raft sees it.
func (c *configuration) confState() *pb.ConfState {
	state := &pb.ConfState{}
	for _, s := range c.Servers {
		if s.IsVoter {
			state.Voters = append(state.Voters, uint64(s.ID))
		} else {
			state.Learners = append(state.Learners, uint64(s.ID))
		}
	}
	return state
}

// changesTo returns the steps that take Raft from this configuration to the next. Removals come
// last, so that there is always a voter.
func (c *configuration) changesTo(next *configuration) []*pb.ConfChange {
	var changes []*pb.ConfChange
	add := func(kind pb.ConfChangeType, id serverID) {
		changes = append(changes, &pb.ConfChange{Type: &kind, NodeId: new(uint64(id))})
	}
	for _, s := range next.Servers {
		if s.IsVoter && !c.isVoter(s.ID) {
			add(pb.ConfChangeAddNode, s.ID)
		} else if !c.lists(s.ID) {
			add(pb.ConfChangeAddLearnerNode, s.ID)
		}
	}
	for _, s := range c.Servers {
		if !next.lists(s.ID) {
			add(pb.ConfChangeRemoveNode, s.ID)
		}
	}
	return changes
}

// valid reports whether a configuration from the network or the disk is safe to work with.
func (c *configuration) valid() bool {
	if c.Group == 0 || c.Version == 0 {
		return false
	}
	if len(c.Servers) > view.MaxMembers || c.voters() == 0 {
		return false
	}
	for i := range c.Servers {
		s := &c.Servers[i]
		isRepeated := c.find(s.ID) != s
		if isRepeated || !s.valid() {
			return false
		}
	}
	return true
}
