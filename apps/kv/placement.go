package kv

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A Summary is what one server holds.
type Summary struct {
	Keys, Tombstones int
	Partitions       int    // that it holds
	Underreplicated  int    // partitions of the whole store that lack ready holders
	Changes          uint64 // to its records, since it started
	Digest           uint64 // equal on servers with the same records
}

// Summary returns at once, in any state.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	sum := Summary{Keys: s.census.Keys, Tombstones: s.census.Tombstones, Changes: s.census.Changes, Digest: s.census.Digest}
	sum.Underreplicated = s.place.Underreplicated()
	for p := range s.place.Parts {
		if s.place.Mine(p) != shard.None {
			sum.Partitions++
		}
	}
	return sum
}

// A Placement is where the partitions are, as one server sees it. In JSON, it is kvserver's reply
// to PLACEMENT.
type Placement struct {
	Group      string      `json:"group"`
	Self       string      `json:"self"`
	Redundancy int         `json:"redundancy"`
	Servers    []Server    `json:"servers"` // those in reach, by name
	Absent     []string    `json:"absent,omitempty"`
	Partitions []Partition `json:"partitions"` // none until it has joined
}

// A Server is one that is in reach.
type Server struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Client  string `json:"client,omitempty"` // its client port
	// SilentMS is how many milliseconds before the last audit its last heartbeat came.
	SilentMS int64 `json:"silent_ms"`
}

// A Partition is a range of the keys' hashes.
type Partition struct {
	Master  string   `json:"master,omitempty"`
	Holders []Holder `json:"holders"`
	// The rest is what this server has, if it is a holder, as of a moment ago.
	Keys     int    `json:"keys,omitempty"`
	Checksum string `json:"checksum,omitempty"`
	Differs  bool   `json:"differs,omitempty"` // from another holder's, so it is being repaired
}

// A Holder is a server with records of a partition.
type Holder struct {
	Name  string `json:"name"`
	State string `json:"state"` // copying, behind, ready or draining
}

// Placement returns at once, in any state.
func (s *Store) Placement() Placement {
	s.mu.Lock()
	place, audit := s.place, s.audit
	place.Parts = slices.Clone(place.Parts)
	s.mu.Unlock()
	if place.Parts == nil {
		return Placement{}
	}
	l := Placement{Group: place.Group.String(), Self: place.Self.Name, Redundancy: place.Redundancy, Absent: slices.Clone(place.Absent)}
	names := map[view.ID]string{}
	for _, p := range append([]layers.Peer{place.Self}, place.Others...) {
		server := Server{Name: p.Name, Address: p.Addr.String(), Client: p.Service}
		server.SilentMS = int64(audit.Silent[p.ID] / time.Millisecond)
		names[p.ID], l.Servers = p.Name, append(l.Servers, server)
	}
	slices.SortFunc(l.Servers, func(a, b Server) int { return cmp.Compare(a.Name, b.Name) })
	l.Partitions = make([]Partition, len(place.Parts))
	for i, part := range place.Parts {
		l.Partitions[i].Master, l.Partitions[i].Holders = names[part.Master], make([]Holder, len(part.Holders))
		for j, h := range part.Holders {
			l.Partitions[i].Holders[j] = Holder{names[h.ID], h.State.String()}
		}
	}
	for _, a := range audit.Partitions {
		if p := &l.Partitions[a.Number]; place.Mine(a.Number) != shard.None {
			p.Keys, p.Checksum, p.Differs = a.Keys, fmt.Sprintf("%016x", a.Checksum), a.Differs
		}
	}
	return l
}
