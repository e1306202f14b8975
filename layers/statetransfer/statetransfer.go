package statetransfer

import (
	"hash/crc32"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message. The kind is followed by the number of the joiner's attempt.
const (
	kindRequest = iota + 1
	kindBegin   // carries a beginning
	kindChunk   // carries the checksum of all data so far, and the data
	kindLast    // the final chunk, laid out as kindChunk
	kindCredit  // the donor may send one more chunk
	kindDone    // the final chunk has arrived
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A beginning describes the snapshot that a donor is about to send.
type beginning struct {
	At   totalorder.Checkpoint
	Size int64
}

// The layer routes events to its two roles. Any process may take either.
type layer struct {
	port *stack.Port
	self view.ID
	view view.View

	joiner joiner
	donor  donor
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
	l.joiner.attach(p)
	l.donor.port = p
	p.Bound("donations", view.MaxMembers, func() int { return len(l.donor.donations) })
	stack.OnUp(p, l.onBound)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(totalorder.NeedState) { l.joiner.start() })
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	stack.OnUp(p, l.onStatus)
	stack.OnDown(p, l.donor.onSnapshot)
	codec.PassSends(p)
	stack.OnDown(p, l.donor.onShutdown)
	p.OnStop(l.donor.closeSnapshots)
	return nil
}

func (l *layer) onBound(e layers.Bound) {
	l.joiner.setPatience(e.SuspectAfter)
	stack.Up(l.port, e)
}

func (l *layer) onInstalled(e view.Installed) {
	l.self = e.Self.ID
	l.view = e.View
	stack.Up(l.port, e)
	l.joiner.onView(e.View)
	l.donor.endDonations(func(d *donation) bool { return !e.View.Has(d.joiner) })
}

func (l *layer) onExcluded(e view.Excluded) {
	l.view = view.View{}
	stack.Up(l.port, e)
	l.joiner.abandon()
	l.donor.endDonations(func(*donation) bool { return true })
}

func (l *layer) onStatus(s view.Status) {
	stack.Up(l.port, s)
	l.donor.setMinority(s.State == view.Minority)
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	attempt, ok := r.Msg.Pop()
	if !ok {
		return
	}
	switch kind {
	case kindRequest:
		if l.view.IsMember(l.self) {
			l.donor.onRequest(r.From, attempt)
		}
	case kindCredit:
		l.donor.onCredit(r.From, attempt)
	case kindDone:
		l.donor.onDone(r.From, attempt)
	case kindBegin:
		if l.joiner.expects(r.From, attempt) {
			l.joiner.onBegin(r.Msg)
		}
	case kindChunk, kindLast:
		if l.joiner.expects(r.From, attempt) {
			l.joiner.onChunk(r.Msg, kind == kindLast)
		}
	}
}

func send(p *stack.Port, to view.ID, kind, attempt uint64, msg stack.Message) {
	codec.Push(&msg, kind, attempt)
	stack.Down(p, layers.Send{To: to, Msg: msg})
}
