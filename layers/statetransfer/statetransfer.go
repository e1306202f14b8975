// Package statetransfer brings a joiner the group's state while the group goes
// on serving.
//
// It needs [totalorder.Order] and provides [totalorder.StateTransfer].
//
// The joiner asks the donor, which is the member with the lowest address and
// port. The donor takes a snapshot between two deliveries and streams it in
// checksummed chunks, a few at a time. The order layer queues what the joiner
// must deliver after it. If the donor leaves the view or a checksum fails, the
// joiner starts again with a new snapshot; any other view change leaves the
// transfer alone. A donor that is shutting down finishes its transfers first.
package statetransfer

import (
	"hash/crc32"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message. Each goes on with the number of the joiner's attempt.
const (
	kindRequest = iota + 1
	kindBegin   // then a beginning
	kindChunk   // then the checksum of all data so far, and the data
	kindLast    // as kindChunk
	kindCredit  // the donor may send one chunk more
	kindDone    // the last chunk has arrived
)

// chunksInFlight bounds what a transfer has under way.
const chunksInFlight = 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type beginning struct {
	At   totalorder.Checkpoint
	Size int64
}

type layer struct {
	port *stack.Port
	self view.ID
	view view.View

	attempts  uint64
	receiving *reception  // nil unless this process waits for its state
	donations []*donation // at most one for each joiner
	// captures are the donations whose snapshots are due, ended ones too: an earlier
	// request's snapshot may be too old for a later joiner.
	captures queue.Queue[*donation]
	leaving  bool // a Shutdown waits for the donations
	minority bool
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "statetransfer",
		Needs:    []stack.Guarantee{totalorder.Order, layers.Views},
		Provides: []stack.Guarantee{totalorder.StateTransfer},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	p.Bound("donations", view.MaxMembers, func() int { return len(l.donations) })
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(totalorder.NeedState) { l.request(l.donor()) })
	stack.OnUp(p, func(e view.Installed) {
		l.self, l.view = e.Self.ID, e.View
		stack.Up(p, e)
		if l.receiving != nil && !e.View.IsMember(l.receiving.donor.ID) {
			p.Log().Info("the donor has gone; asking another", "donor", l.receiving.donor.Name)
			l.request(l.donor())
		}
		l.endDonations(func(d *donation) bool { return !e.View.Has(d.joiner) })
	})
	stack.OnUp(p, func(e view.Excluded) {
		l.view, l.receiving = view.View{}, nil
		stack.Up(p, e)
		l.endDonations(func(*donation) bool { return true })
	})
	stack.OnUp(p, func(s view.Status) {
		l.minority = s.State == view.Minority
		stack.Up(p, s)
		l.leaveIfDone()
	})
	stack.OnDown(p, l.onSnapshot)
	codec.PassSends(p)
	stack.OnDown(p, func(stack.Shutdown) {
		l.leaving = true
		l.leaveIfDone()
	})
	p.OnStop(func() {
		for _, d := range l.donations {
			chunk.Close(d.state)
		}
	})
	return nil
}

func (l *layer) send(to view.ID, kind, attempt uint64, msg stack.Message) {
	codec.Push(&msg, kind, attempt)
	stack.Down(l.port, layers.Send{To: to, Msg: msg})
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	attempt, ok := r.Msg.Pop()
	fromDonor := l.receiving != nil && r.From == l.receiving.donor.ID && attempt == l.attempts
	switch {
	case !ok:
	case kind == kindRequest:
		l.onRequest(r.From, attempt)
	case kind == kindCredit:
		l.onCredit(r.From, attempt)
	case kind == kindDone:
		l.endDonations(func(d *donation) bool { return d.joiner == r.From && d.attempt == attempt })
	case kind == kindBegin && fromDonor:
		l.onBegin(r.Msg)
	case (kind == kindChunk || kind == kindLast) && fromDonor:
		l.onChunk(r.Msg, kind == kindLast)
	}
}
