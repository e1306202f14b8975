package vsync

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
)

// window bounds the bytes of one sender's casts that are not yet stable, and so what every process
// keeps for a flush. The last cast that is sent may pass it.
const window = 4 << 20

// multicast sends, receives and delivers the casts of one view.
//
// A sender sends each cast to every process of the view, and counts their acknowledgements. From
// those it derives two watermarks, which it tells the others:
//
//   - A cast is safe once so many members hold it that every quorum includes one of them. It will
//     then be in the cut of any view change, so it may be delivered.
//   - A cast is stable once every process of the view holds it. No flush can need it then, so it
//     may be dropped from the logs.
type multicast struct {
	peers *participants
	holds *membership.Holds
	out   output

	streams []*stream // one for each process of the view, by peer.index
	mine    *stream

	// safeCount is how many members must hold a cast for it to be safe: as many as make a majority of
	// the voters, or all members if they are fewer than that.
	safeCount int
	stable    uint64 // this process's own casts are stable up to here

	// wedged is set for good when a view change begins. From then on the process does not send,
	// acknowledge or deliver casts, so its promise covers all that it has acknowledged or delivered.
	wedged bool

	memberAcks []uint64 // scratch space for countAcks
}

// A stream is the state of the multicast between this process and one peer, in both directions.
type stream struct {
	peer *peer

	// These are about the peer's casts.
	log       castLog
	safe      uint64 // they are known to be safe up to here
	delivered uint64 // this process has delivered them up to here
	ackSent   uint64 // this process has acknowledged them up to here

	// These are about this process's casts.
	acked      uint64 // the peer has acknowledged them up to here
	toldSafe   uint64 // the watermarks that the peer was last sent
	toldStable uint64

	debts debts // what is left of earlier views
}

func newMulticast(peers *participants, holds *membership.Holds, out output) *multicast {
	m := &multicast{peers: peers, holds: holds, out: out}
	for _, p := range peers.inView {
		m.streams = append(m.streams, &stream{peer: p})
	}
	m.mine = m.streams[peers.me.index]
	majority := len(peers.voters)/2 + 1
	m.safeCount = min(majority, len(peers.config.View.Members))
	return m
}

// maySend reports whether this process may send a cast now. A process that holds the senders back
// holds itself back too: under a sequencer, it may be the only sender.
func (m *multicast) maySend() bool {
	return !m.wedged && !m.holds.On() && m.mine.log.cost+m.largestDebt() < window
}

// send sends a cast to the view. The caller has checked maySend.
func (m *multicast) send(msg stack.Message) {
	mine := m.mine
	mine.log.add(msg)
	seq := mine.log.held()
	mine.acked = seq

	codec.Push(&msg, seq, mine.safe, m.stable)
	for _, s := range m.streams {
		if s == mine {
			continue
		}
		s.toldSafe = mine.safe
		s.toldStable = m.stable
		m.out.send(s.peer, kindCast, msg)
	}
	// A sole member's cast is safe already. It is left to countAcks to deliver it, so that the
	// stack's turn ends even if the layers above answer each delivery with a cast.
	m.out.scheduleAcks()
}

func (m *multicast) onCast(from *peer, msg stack.Message) {
	seq, ok := msg.Pop()
	if !ok {
		return
	}
	ok = m.onWatermarks(from, &msg)
	if !ok {
		return
	}
	s := m.streams[from.index]
	if seq != s.log.held()+1 {
		return // A relay has brought this cast already.
	}
	s.log.add(msg)
	if m.wedged {
		return
	}
	m.out.scheduleAcks()
	if m.safeOnArrival(from) {
		s.safe = seq
	}
	m.deliver(s, s.safe)
}

// safeOnArrival reports whether a cast is safe once this process and the other both hold it, as in
// a group of three. The receiver then delivers it without waiting for the sender's watermark.
func (m *multicast) safeOnArrival(other *peer) bool {
	holders := 0
	if m.peers.me.member {
		holders++
	}
	if other.member {
		holders++
	}
	return holders >= m.safeCount
}

// onWatermarks pops a sender's watermarks off a message, and delivers and trims accordingly. It
// reports false if the message is too short.
func (m *multicast) onWatermarks(from *peer, msg *stack.Message) bool {
	var safe, stable uint64
	ok := codec.Pop(msg, &safe, &stable)
	if !ok {
		return false
	}
	if m.wedged {
		return true
	}
	s := m.streams[from.index]
	s.safe = max(s.safe, safe)
	m.deliver(s, s.safe)
	s.log.trim(min(stable, s.delivered))
	return true
}

// deliver delivers a peer's casts up to number upTo, or as many of those as have arrived.
func (m *multicast) deliver(s *stream, upTo uint64) {
	upTo = min(upTo, s.log.held())
	for s.delivered < upTo {
		s.delivered++
		m.out.deliver(s.peer, *s.log.at(s.delivered))
	}
}

func (m *multicast) onAck(from *peer, msg stack.Message) {
	seq, ok := msg.Pop()
	if !ok || m.wedged {
		return
	}
	s := m.streams[from.index]
	if seq <= s.acked || seq > m.mine.log.held() {
		return
	}
	s.acked = seq
	m.out.scheduleAcks()
}

// countAcks moves the watermarks of this process's own casts, and delivers those that are safe.
func (m *multicast) countAcks() {
	stable := m.mine.log.held()
	acks := m.memberAcks[:0]
	for _, s := range m.streams {
		stable = min(stable, s.acked)
		if s.peer.member {
			acks = append(acks, s.acked)
		}
	}
	m.memberAcks = acks

	// In rising order, the last safeCount members have all acknowledged as much as the first of them.
	slices.Sort(acks)
	safe := acks[len(acks)-m.safeCount]
	if safe > m.mine.safe {
		m.mine.safe = safe
		m.deliver(m.mine, safe)
	}
	m.stable = stable
	m.mine.log.trim(stable)
}

// sendAcks tells each peer which of its casts have arrived, and which of this process's are safe.
func (m *multicast) sendAcks() {
	for _, s := range m.streams {
		if s == m.mine {
			continue
		}
		upTo := m.takeIn(s)
		if upTo > s.ackSent {
			s.ackSent = upTo
			m.out.send(s.peer, kindAck, codec.Header(upTo))
		}
		if s.toldSafe < m.mine.safe && !m.safeOnArrival(s.peer) {
			m.sendWatermarks(s)
		}
	}
}

// takeIn returns how many of a peer's casts this process may acknowledge. A process holds a sender
// back by not acknowledging, so under a hold each further cast spends credit.
func (m *multicast) takeIn(s *stream) uint64 {
	if !m.holds.On() {
		return s.log.held()
	}
	upTo := max(s.ackSent, s.log.trimmed)
	for upTo < s.log.held() {
		paid := m.holds.Spend(codec.Cost(s.log.at(upTo + 1)))
		if !paid {
			break
		}
		upTo++
	}
	return upTo
}

func (m *multicast) sendWatermarks(to *stream) {
	to.toldSafe = m.mine.safe
	to.toldStable = m.stable
	m.out.send(to.peer, kindWatermarks, codec.Header(to.toldSafe, to.toldStable))
}

// shareStable tells the peers a stable watermark that no cast has carried to them, so that they can
// drop the last casts of a burst.
func (m *multicast) shareStable() {
	for _, s := range m.streams {
		if s != m.mine && s.toldStable < m.stable {
			m.sendWatermarks(s)
		}
	}
}

// owesAcks reports whether this process holds another's cast that it has not acknowledged.
func (m *multicast) owesAcks() bool {
	return slices.ContainsFunc(m.streams, func(s *stream) bool {
		return s != m.mine && s.ackSent < s.log.held()
	})
}

// ownCastsDelivered reports whether this process has delivered every cast that it has sent.
func (m *multicast) ownCastsDelivered() bool { return m.mine.delivered == m.mine.log.held() }

// deliveredCount returns how many casts this process has delivered in the view.
func (m *multicast) deliveredCount() uint64 {
	var count uint64
	for _, s := range m.streams {
		count += s.delivered
	}
	return count
}

// longestLog returns the most bytes that are kept of any one sender.
func (m *multicast) longestLog() int {
	longest := 0
	for _, s := range m.streams {
		longest = max(longest, s.log.cost)
	}
	return longest
}

// unackedBytes returns, for each process of the view, the bytes of this process's casts that it has
// not acknowledged. It returns nil if all have acknowledged everything.
func (m *multicast) unackedBytes() []int {
	var unacked []int
	for i, s := range m.streams {
		cost := m.mine.log.costAfter(s.acked) + s.debts.theirs
		if cost == 0 {
			continue
		}
		if unacked == nil {
			unacked = make([]int, len(m.streams))
		}
		unacked[i] = cost
	}
	return unacked
}

// The rest of this file is the multicast's part in a view change.

// held returns how many casts of each process of the view this process holds.
func (m *multicast) held() []uint64 {
	held := make([]uint64, len(m.streams))
	for i, s := range m.streams {
		held[i] = s.log.held()
	}
	return held
}

// holdsAll reports whether this process holds every cast up to a cut.
func (m *multicast) holdsAll(cut []uint64) bool {
	if len(cut) != len(m.streams) {
		return false
	}
	for i, s := range m.streams {
		if s.log.held() < cut[i] {
			return false
		}
	}
	return true
}

// relay sends a peer the casts of every sender that come after theirs, up to the cut. If the peer
// still lacks a cast, the log has it: a cast is trimmed only after everyone has acknowledged it.
func (m *multicast) relay(to *peer, theirs, cut []uint64) {
	if to == m.peers.me {
		return
	}
	for i, s := range m.streams {
		for sent := max(theirs[i], s.log.trimmed); sent < cut[i]; sent++ {
			seq := sent + 1
			msg := *s.log.at(seq)
			codec.Push(&msg, uint64(i), seq)
			m.out.send(to, kindRelay, msg)
		}
	}
}

// onRelay keeps a cast that another process has passed on. Only deliverCut will deliver it.
func (m *multicast) onRelay(msg stack.Message) {
	var sender, seq uint64
	ok := codec.Pop(&msg, &sender, &seq)
	if !ok || sender >= uint64(len(m.streams)) || !m.wedged {
		return
	}
	s := m.streams[sender]
	if s != m.mine && seq == s.log.held()+1 {
		s.log.add(msg)
	}
}

// deliverCut ends the view by delivering every cast up to the decided cut. An error means that view
// synchrony has been broken, and then nothing is delivered.
func (m *multicast) deliverCut(cut []uint64) error {
	for i, s := range m.streams {
		if s.delivered > cut[i] || s.log.held() < cut[i] {
			return fmt.Errorf("view %d ends at cast %d of %s, but %d are delivered here and %d held",
				m.peers.config.View.Number, cut[i], s.peer.Name, s.delivered, s.log.held())
		}
	}
	for i, s := range m.streams {
		m.deliver(s, cut[i])
	}
	return nil
}
