package repair

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A peer is a server with which the mesh has a session.
type peer struct {
	layers.Peer
	lastHeard time.Time // when its last heartbeat came; zero before the first
	// A peer is refused if it or this server has missed a purge, and so is about to stop, or if it
	// must be validated again. It stays refused for the rest of the session.
	refused bool

	// These come from its heartbeats.
	marks        watermarks
	lowWatermark uint64
	epoch        uint64 // the latest for which it has sent checksums
}

func (p *peer) isHeard() bool { return !p.lastHeard.IsZero() }

// isTrusted reports whether this server may exchange records with the peer.
func (p *peer) isTrusted() bool { return p.isHeard() && !p.refused }

func (p *peer) recordHeartbeat(h heartbeat, now time.Time) {
	p.lastHeard = now
	p.marks = h.marks
	p.lowWatermark = h.lowWatermark
	p.epoch = max(p.epoch, h.epoch)
}

// A peerSet is the servers in reach, as the mesh has last reported them.
type peerSet struct {
	reach layers.Reach
	all   []*peer // in the order of reach.Others
}

// update takes in the mesh's report. It calls greet for each new peer, before the set changes.
func (s *peerSet) update(reach layers.Reach, greet func(view.ID)) (lost []*peer) {
	idOf := func(p *peer) view.ID { return p.ID }
	meet := func(newcomer layers.Peer) *peer {
		greet(newcomer.ID)
		return &peer{Peer: newcomer}
	}
	s.reach = reach
	s.all, lost = membership.Follow(s.all, &reach, idOf, meet)
	return lost
}

// find returns nil for a peer that is not in reach.
func (s *peerSet) find(id view.ID) *peer {
	for _, p := range s.all {
		if p.ID == id {
			return p
		}
	}
	return nil
}

// trustedReach is the reach that the layers above are shown. A refused peer counts as absent, and
// the reach is pending while any peer has yet to be validated.
func (s *peerSet) trustedReach() layers.Reach {
	reach := s.reach
	reach.Others = nil
	reach.Absent = slices.Clone(reach.Absent)
	for _, p := range s.all {
		switch {
		case !p.isHeard():
			reach.Pending = true
		case p.refused:
			reach.Absent = append(reach.Absent, p.Name)
		default:
			reach.Others = append(reach.Others, p.Peer)
		}
	}
	return reach
}

// isWholeGroup reports whether every server of the group is in reach, and has said what it holds.
// The placement lists a server only once it has.
func (s *peerSet) isWholeGroup(place *placement) bool {
	if !place.isKnown() {
		return false
	}
	if len(place.Absent) > 0 || len(s.reach.Absent) > 0 {
		return false
	}
	return slices.EqualFunc(place.Others, s.all, func(placed layers.Peer, p *peer) bool { return placed.ID == p.ID })
}

// lowWatermark returns the lowest synced watermark that this server knows of, given its own. No
// purge goes beyond any server's low watermark. Otherwise that server could hear of the purge
// while a peer's latest heartbeat is still on its way, and wrongly conclude that the peer missed it.
func (s *peerSet) lowWatermark(own watermarks) uint64 {
	lowest := own.synced
	for _, p := range s.all {
		if p.isTrusted() {
			lowest = min(lowest, p.marks.synced)
		}
	}
	return lowest
}

// announcedPurge returns the stamp up to which every server has stored the news of a purge.
func (s *peerSet) announcedPurge(own watermarks) uint64 {
	lowest := own.purged
	for _, p := range s.all {
		lowest = min(lowest, p.marks.purged)
	}
	return lowest
}
