package kv

import (
	"cmp"
	"fmt"
	"slices"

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

// Summary returns what this server holds. It returns at once, in any state of the server.
func (s *Store) Summary() Summary { return s.info.summary() }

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

func (p *Placement) hasJoined() bool { return len(p.Partitions) > 0 }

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

// Placement returns where the partitions are. It returns at once, in any state of the server.
func (s *Store) Placement() Placement {
	place, audit := s.info.snapshot()
	if place.Parts == nil {
		return Placement{}
	}
	inReach := append([]layers.Peer{place.Self}, place.Others...)
	return Placement{
		Group:      place.Group.String(),
		Self:       place.Self.Name,
		Redundancy: place.Redundancy,
		Servers:    describeServers(inReach, audit),
		Absent:     slices.Clone(place.Absent),
		Partitions: describePartitions(inReach, &place, audit),
	}
}

func describeServers(inReach []layers.Peer, audit shard.Audit) []Server {
	var servers []Server
	for _, p := range inReach {
		servers = append(servers, Server{
			Name:     p.Name,
			Address:  p.Addr.String(),
			Client:   p.Service,
			SilentMS: audit.Silent[p.ID].Milliseconds(),
		})
	}
	slices.SortFunc(servers, func(a, b Server) int { return cmp.Compare(a.Name, b.Name) })
	return servers
}

func describePartitions(inReach []layers.Peer, place *shard.Map, audit shard.Audit) []Partition {
	names := map[view.ID]string{}
	for _, p := range inReach {
		names[p.ID] = p.Name
	}
	partitions := make([]Partition, len(place.Parts))
	for number, part := range place.Parts {
		holders := make([]Holder, len(part.Holders))
		for i, h := range part.Holders {
			holders[i] = Holder{Name: names[h.ID], State: h.State.String()}
		}
		partitions[number] = Partition{Master: names[part.Master], Holders: holders}
	}
	for _, audited := range audit.Partitions {
		if place.Mine(audited.Number) == shard.None {
			continue // it has been released since the audit
		}
		p := &partitions[audited.Number]
		p.Keys = audited.Keys
		p.Checksum = fmt.Sprintf("%016x", audited.Checksum)
		p.Differs = audited.Differs
	}
	return partitions
}
