package partition

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/mix"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A server is this one, or a peer in reach.
type server struct {
	layers.Peer
	nameHash uint64
	leaving  bool // it is handing everything over, in order to shut down
	reported bool // it has said what it holds
	ranked   bool // the partitions' targets take it into account
	lost     bool // its session has ended
}

func newServer(p layers.Peer) *server { return &server{Peer: p, nameHash: xxhash.Sum64String(p.Name)} }

// weight is the server's score for a partition in rendezvous hashing. It depends only on the
// server's name, so every server computes the same.
func (s *server) weight(partition int) uint64 {
	return mix.Of(s.nameHash + mix.Of(uint64(partition)))
}

// compareRank is negative if a ranks before b for a partition.
func compareRank(partition int, a, b *server) int {
	if order := cmp.Compare(b.weight(partition), a.weight(partition)); order != 0 {
		return order
	}
	return cmp.Compare(a.Name, b.Name)
}

// A serverSet is this server and the peers in its reach.
type serverSet struct {
	reach   layers.Reach
	self    *server // nil before the first reach
	others  []*server
	changed bool // a server has come, gone or begun to leave since the targets were chosen
}

// update takes in a reach. It calls greet for each new peer.
func (set *serverSet) update(reach layers.Reach, greet func(view.ID)) (lost []*server) {
	idOf := func(s *server) view.ID { return s.ID }
	meet := func(peer layers.Peer) *server {
		greet(peer.ID)
		return newServer(peer)
	}
	set.reach = reach
	set.changed = true
	set.others, lost = membership.Follow(set.others, &reach, idOf, meet)
	for _, s := range lost {
		s.lost = true
	}
	return lost
}

// other returns nil for a peer that is not in reach.
func (set *serverSet) other(id view.ID) *server {
	for _, s := range set.others {
		if s.ID == id {
			return s
		}
	}
	return nil
}

// noteReport records that a peer has sent its states, and whether it is leaving.
func (set *serverSet) noteReport(s *server, leaving bool) {
	if !s.reported || s.leaving != leaving {
		set.changed = true
	}
	s.reported = true
	s.leaving = leaving
}

func (set *serverSet) beginLeaving() {
	set.self.leaving = true
	set.changed = true
}

// allReported reports whether every peer in reach has said what it holds. Until then, this server
// could conclude that a partition is lost when its holder is just about to report.
func (set *serverSet) allReported() bool {
	return !set.reach.Pending && !slices.ContainsFunc(set.others, func(s *server) bool { return !s.reported })
}

// anyOtherStays reports whether a peer in reach could take partitions over.
func (set *serverSet) anyOtherStays() bool {
	return slices.ContainsFunc(set.others, func(s *server) bool { return !s.leaving })
}

// candidates are the servers that may be targets.
type candidates struct {
	all   []*server
	fresh []*server // those that have not been ranked before
}

// takeCandidates returns the servers that are not leaving, and marks them as ranked.
func (set *serverSet) takeCandidates() candidates {
	var c candidates
	for _, s := range append(slices.Clone(set.others), set.self) {
		if s.leaving {
			continue
		}
		c.all = append(c.all, s)
		if !s.ranked {
			s.ranked = true
			c.fresh = append(c.fresh, s)
		}
	}
	return c
}

// top returns the n candidates that rank first for a partition, in buf, given those that did before.
// While all of those remain, only a fresh candidate can displace one, so no others are looked at.
func (c candidates) top(buf []*server, partition, n int, before []*server) []*server {
	best := buf[:0]
	challengers := c.all
	anyGone := slices.ContainsFunc(before, func(s *server) bool { return s.leaving || s.lost })
	if !anyGone {
		best = append(best, before...)
		challengers = c.fresh
	}
	byRank := func(a, b *server) int { return compareRank(partition, a, b) }
	for _, s := range challengers {
		if len(best) < n || byRank(s, best[len(best)-1]) < 0 {
			at, _ := slices.BinarySearchFunc(best, s, byRank)
			best = slices.Insert(best, at, s)
			best = best[:min(len(best), n)]
		}
	}
	return best
}
