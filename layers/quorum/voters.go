package quorum

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A voter is what a process says of itself.
type voter struct {
	process  uint64 // drawn at random at the start; for a peer, zero until its first report
	position position
	voting   bool
}

// A peer is a process in reach. The record lasts as long as the session with it.
type peer struct {
	layers.Peer
	voter
	// unanswered belongs to the coordinator: the keys that the peer has been sent and has not answered for.
	unanswered int
	// progress belongs to the round.
	progress progress
}

func (p *peer) send(port *stack.Port, msg stack.Message, header ...uint64) {
	codec.Push(&msg, header...)
	stack.Down(port, layers.Send{To: p.ID, Msg: msg})
}

// A slotReport is what a process sends to its peers whenever its table or its own state changes.
type slotReport struct {
	Process uint64
	SlotID  string `msgpack:"Claimed"` // of the slot that the sender holds or bids for, or empty
	Voting  bool   `msgpack:"Counting"`
	Slots   []slot `msgpack:"Seats"`
}

func (r *slotReport) sender() voter {
	sender := voter{process: r.Process, voting: r.Voting}
	if i := slices.IndexFunc(r.Slots, func(s slot) bool { return s.ID == r.SlotID }); i >= 0 {
		sender.position = r.Slots[i].position()
	}
	return sender
}

// voters knows who has which votes, and keeps the peers informed of that.
type voters struct {
	port   *stack.Port
	review *stack.Task

	weights Config // the group's, once the process is in one
	table   slotTable
	reach   layers.Reach
	peers   []*peer
	// self is kept up to date by the slotRequest. Its position has the epoch that the slot had when the
	// latest round began, or when the process began to vote. Its slot ID is empty if it has no slot.
	self voter
}

func (v *voters) inGroup() bool { return v.reach.Group != 0 }
func (v *voters) name() string  { return v.reach.Self.Name }

// ownSlot returns the slot that this process holds or bids for, or the zero slot.
func (v *voters) ownSlot() slot { return v.table.get(v.self.position.slotID) }

func (v *voters) peer(id view.ID) *peer {
	for _, p := range v.peers {
		if p.ID == id {
			return p
		}
	}
	return nil
}

func (v *voters) anyPeer(matches func(*peer) bool) bool { return slices.ContainsFunc(v.peers, matches) }

// followReach brings the peers in line with the latest Reach, and sends a report to each new one.
func (v *voters) followReach() {
	id := func(p *peer) view.ID { return p.ID }
	meet := func(newcomer layers.Peer) *peer {
		p := &peer{Peer: newcomer}
		v.sendReport(p)
		return p
	}
	v.peers, _ = membership.Follow(v.peers, &v.reach, id, meet)
}

// votesIn reports whether this process casts the votes of a slot.
func (v *voters) votesIn(s *slot) bool { return v.self.voting && s.position() == v.self.position }

// weightInReach returns the votes of this process and of its peers.
func (v *voters) weightInReach() int {
	return v.table.weigh(func(s *slot) bool {
		if s.Epoch.Vacant {
			return false
		}
		return v.votesIn(s) || v.anyPeer(func(p *peer) bool { return p.voting && p.process == s.Epoch.process() })
	})
}

// weightOf returns the votes of this process and of the peers that have answered from the given
// positions. An answer from an epoch that has since been replaced adds nothing.
func (v *voters) weightOf(answers []position) int {
	return v.table.weigh(func(s *slot) bool {
		if s.Epoch.Vacant {
			return false
		}
		return v.votesIn(s) || slices.Contains(answers, s.position())
	})
}

// noQuorum tells a client or the operator that the needed weight is not in reach.
func (v *voters) noQuorum(needed int) string {
	return fmt.Sprintf("no quorum is in reach: %d of %d votes, and it takes %d",
		v.weightInReach(), v.weights.Total, needed)
}

// hasRoomForSelf reports whether the total has room for a new slot of this server's weight.
func (v *voters) hasRoomForSelf() bool {
	return v.table.takenWeight()+v.weights.Weight <= v.weights.Total
}

// unlistedHolders returns the holders that the mesh has forgotten, or has not heard of yet.
func (v *voters) unlistedHolders() []string {
	var names []string
	for _, s := range v.table {
		holder := s.Epoch.Holder
		inReach := v.anyPeer(func(p *peer) bool { return p.Name == holder })
		listed := inReach || holder == v.name() || slices.Contains(v.reach.Absent, holder)
		if !s.Epoch.Vacant && !listed {
			names = append(names, holder)
		}
	}
	return names
}

// takeReport takes in a peer's report, and reports whether the peer has begun to vote in a new position.
func (v *voters) takeReport(from *peer, report *slotReport) (newVoter bool) {
	v.update(report.Slots...)
	was := from.voter
	from.voter = report.sender()
	votedThere := was.voting && was.position == from.position
	return from.voting && !votedThere
}

// update merges slots into the table, and tells all peers if that has changed it.
func (v *voters) update(slots ...slot) {
	changed := v.merge(slots...)
	if changed {
		v.broadcastReport()
	}
}

// merge is update for a caller that will tell the peers itself.
func (v *voters) merge(slots ...slot) (changed bool) {
	changed = v.table.merge(slots...)

	// Votes can be given out twice, as by a FORCE among servers that had not heard who has them.
	// Quorums still meet if they all grow by the excess.
	w := &v.weights
	if excess := v.table.grantedWeight() - w.Total; excess > 0 {
		w.Total += excess
		w.Read += excess
		w.Write += excess
		v.port.Log().Warn("too many votes have been given out, so the quorums are larger",
			"total", w.Total, "read", w.Read, "write", w.Write)
	}
	return changed
}

// vacate frees the slots that the table shows under a name, apart from this process's own slot.
//
// No other process of that name may be running. The mesh's news that a server has left is therefore no
// reason to call vacate: that news may be about an earlier process.
func (v *voters) vacate(name string) {
	for _, s := range slices.Clone(v.table) {
		own := name == v.name() && s.ID == v.self.position.slotID
		if s.Epoch.Holder == name && !s.Epoch.Vacant && !own {
			s.Epoch.Vacant = true
			v.update(s)
		}
	}
}

func (v *voters) broadcastReport() {
	for _, p := range v.peers {
		v.sendReport(p)
	}
	v.review.Schedule()
}

func (v *voters) sendReport(to *peer) {
	report := slotReport{
		Process: v.self.process,
		SlotID:  v.self.position.slotID,
		Voting:  v.self.voting,
		Slots:   v.table,
	}
	to.send(v.port, codec.Encode(report), kindReport)
}
