package raft

import (
	"net/netip"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The types of this file are stored, by the names of their fields.

// An identity names one server's storage, and is its ID in Raft.
type identity uint64

// valid rules out zero, and the IDs that Raft keeps for itself.
func (id identity) valid() bool { return id != 0 && id < 1<<63 }

// A server is an entry of the roster.
type server struct {
	Identity identity
	Name     string
	Addr     netip.AddrPort // the last known
	Votes    bool

	Incarnation view.ID // zero while it is not in the view
	CaughtUp    bool    // that is a member, not a joiner
	Since       uint64  // the roster's version when Incarnation last changed
}

func (s *server) member() view.Member {
	return view.Member{Name: s.Name, ID: s.Incarnation, Addr: s.Addr}
}

// A place is that of an entry in the log.
type place struct{ Term, Index uint64 }

// after reports whether a log that ends at p is more up to date than one that ends at o.
func (p place) after(o place) bool { return p.Term > o.Term || p.Term == o.Term && p.Index > o.Index }

// A roster is all that a group has agreed about itself. Nobody may change one
// that has been proposed.
type roster struct {
	Group    view.GroupID
	Version  uint64         // one more at each change; zero stands for no roster
	Number   uint64         // of the view
	Servers  []server       // in the order of the view
	Settings stack.Settings // with the feature level
	// Forks are the groups that this one was forced from, the latest last.
	Forks []fork
}

// maxForks bounds how many earlier groups a roster remembers.
const maxForks = 16

// A fork is an earlier group, and the end of its log as far as this one has it.
type fork struct {
	Group view.GroupID
	End   place
}

// forkOf returns where the group left an earlier one, or nil if it did not.
func (r *roster) forkOf(group view.GroupID) *fork {
	if i := slices.IndexFunc(r.Forks, func(f fork) bool { return f.Group == group }); i >= 0 {
		return &r.Forks[i]
	}
	return nil
}

func (r *roster) find(id identity) *server {
	for i := range r.Servers {
		if r.Servers[i].Identity == id {
			return &r.Servers[i]
		}
	}
	return nil
}

func (r *roster) votes(id identity) bool {
	s := r.find(id)
	return s != nil && s.Votes
}

// at reports whether addr is the last known of a server.
func (r *roster) at(addr netip.AddrPort) bool {
	return slices.ContainsFunc(r.Servers, func(s server) bool { return s.Addr == addr })
}

// holds reports whether an incarnation is in the view.
func (r *roster) holds(id view.ID) bool {
	return id != 0 && slices.ContainsFunc(r.Servers, func(s server) bool { return s.Incarnation == id })
}

func (r *roster) count(which func(*server) bool) (n int) {
	for i := range r.Servers {
		if which(&r.Servers[i]) {
			n++
		}
	}
	return n
}

func (r *roster) voters() int { return r.count(func(s *server) bool { return s.Votes }) }

func (r *roster) hasMember() bool { return r.count(func(s *server) bool { return s.CaughtUp }) > 0 }

// quorum reports whether in is true of a majority of the voters.
func (r *roster) quorum(in func(*server) bool) bool {
	return 2*r.count(func(s *server) bool { return s.Votes && in(s) }) > r.voters()
}

func (r *roster) level() int { return level.Of(r.Settings) }

func (r *roster) view() view.View {
	v := view.View{Group: r.Group, Number: r.Number, Settings: level.Unmark(r.Settings), Level: r.level()}
	for _, s := range r.Servers {
		if s.CaughtUp {
			v.Members = append(v.Members, s.member())
		} else if s.Incarnation != 0 {
			v.Joiners = append(v.Joiners, s.member())
		}
	}
	return v
}

func (r *roster) confState() *pb.ConfState {
	cs := &pb.ConfState{}
	for _, s := range r.Servers {
		if s.Votes {
			cs.Voters = append(cs.Voters, uint64(s.Identity))
		} else {
			cs.Learners = append(cs.Learners, uint64(s.Identity))
		}
	}
	return cs
}

// changesTo returns the steps from r's configuration to next's. Removals come
// last, so that there is always a voter.
func (r *roster) changesTo(next *roster) (changes []*pb.ConfChange) {
	step := func(kind pb.ConfChangeType, id identity) {
		changes = append(changes, &pb.ConfChange{Type: &kind, NodeId: new(uint64(id))})
	}
	for _, s := range next.Servers {
		if s.Votes && !r.votes(s.Identity) {
			step(pb.ConfChangeAddNode, s.Identity)
		} else if r.find(s.Identity) == nil {
			step(pb.ConfChangeAddLearnerNode, s.Identity)
		}
	}
	for _, s := range r.Servers {
		if next.find(s.Identity) == nil {
			step(pb.ConfChangeRemoveNode, s.Identity)
		}
	}
	return changes
}

// valid reports whether a roster from the network is safe to work with.
func (r *roster) valid() bool {
	if r.Group == 0 || r.Version == 0 || len(r.Servers) > view.MaxMembers || r.voters() == 0 {
		return false
	}
	for i := range r.Servers {
		s := &r.Servers[i]
		if !s.Identity.valid() || r.find(s.Identity) != s || !s.Addr.IsValid() || view.CheckName(s.Name) != nil || s.CaughtUp && s.Incarnation == 0 {
			return false
		}
	}
	return true
}

// A ledger is what the log amounts to up to one entry, apart from the
// application's state.
type ledger struct {
	At       place
	Position uint64 // of the last message delivered
	Roster   roster
	Sent     []sentCount // for the incarnations of the view
}

type sentCount struct {
	Sender view.ID
	Count  uint64 // how many of its messages have been delivered
}

// sent returns the count of an incarnation, or nil if it is not in the view.
func (g *ledger) sent(id view.ID) *uint64 {
	for i := range g.Sent {
		if g.Sent[i].Sender == id {
			return &g.Sent[i].Count
		}
	}
	return nil
}

func (g *ledger) enter(r roster) {
	var counts []sentCount
	for _, m := range r.view().All() {
		count := sentCount{Sender: m.ID}
		if n := g.sent(m.ID); n != nil {
			count.Count = *n
		}
		counts = append(counts, count)
	}
	g.Roster, g.Sent = r, counts
}

func encode[T any](v T) []byte {
	msg := codec.Encode(v)
	return msg.Bytes()
}
