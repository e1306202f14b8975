package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
)

// A process holds a sender back by not acknowledging its casts. The end of a view delivers those casts all
// the same, so each view would let another window past a slow process. The bytes that it has not
// acknowledged therefore stay as a debt, which counts against the sender's window in the next views. The
// process repays it as it would acknowledge: at once if it has no hold on, and otherwise from its credit.

// repayment is how much of a debt is repaid at a time.
const repayment = 64 << 10

// debts are those between this process and one peer, in bytes.
type debts struct {
	theirs int // an upper bound until the peer has said how much it is
	mine   int

	// These count the bytes of all earlier views: those cast to the peer, and those received from it. A
	// repayment is told as such a total, so that it is still true if it arrives in a later view.
	sent, received uint64

	// The peer cannot know which acknowledgements were on their way when a view ended. So once it has cast
	// anything, it is told this process's debt in every view, even if that is zero.
	mustTell bool
}

// inheritDebts runs when this process passes from one view to the next.
func (m *multicast) inheritDebts(previous *multicast) {
	if m.peers.level < level.Debts {
		return
	}
	for _, was := range previous.streams {
		p := m.peers.byID[was.peer.ID]
		if p == nil || was == previous.mine {
			continue
		}
		d := &m.streams[p.index].debts
		d.theirs = was.debts.theirs + previous.mine.log.costAfter(was.acked)
		d.mine = was.debts.mine + was.log.costAfter(was.ackSent)
		d.sent = was.debts.sent + previous.mine.log.total
		d.received = was.debts.received + was.log.total
		d.mustTell = d.received > 0
		if d.mustTell {
			m.out.scheduleAcks()
		}
	}
}

// repayDebts repays what this process can, and tells the senders.
func (m *multicast) repayDebts() {
	for _, s := range m.streams {
		d := &s.debts
		left := m.repay(d.mine)
		if left < d.mine || d.mustTell {
			d.mine = left
			d.mustTell = false
			m.out.send(s.peer, kindRepaid, codec.Header(d.received-uint64(left)))
		}
	}
}

// repay returns what is left of a debt.
func (m *multicast) repay(debt int) int {
	if !m.holds.On() {
		return 0
	}
	for debt > 0 {
		part := min(debt, repayment)
		paid := m.holds.Spend(part)
		if !paid {
			break
		}
		debt -= part
	}
	return debt
}

// onRepaid takes a message of this view or an earlier one.
func (m *multicast) onRepaid(from *peer, msg stack.Message) {
	repaid, ok := msg.Pop()
	d := &m.streams[from.index].debts
	if !ok || repaid > d.sent {
		return
	}
	if left := d.sent - repaid; left < uint64(d.theirs) {
		d.theirs = int(left)
		m.out.scheduleAcks()
	}
}

// largestDebt returns the most that any peer owes this process.
func (m *multicast) largestDebt() int {
	largest := 0
	for _, s := range m.streams {
		largest = max(largest, s.debts.theirs)
	}
	return largest
}

func (m *multicast) hasDebts() bool {
	return slices.ContainsFunc(m.streams, func(s *stream) bool { return s.debts.mine > 0 })
}
