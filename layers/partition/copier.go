package partition

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// requestedBit marks the ticket of a copy that a peer has requested. The rest of that ticket is the
// peer's, and could equal one of this server's own.
const requestedBit = 1 << 63

// A copier starts copies, and passes their outcomes on. The repair layer moves the records.
type copier struct {
	port       *stack.Port
	table      *table
	lastTicket uint64
	requested  []shard.Copy // by peers, since the last review
}

func (c *copier) newTicket() uint64 {
	c.lastTicket++
	return c.lastTicket
}

// startDue starts those of a partition's transfers that are due.
func (c *copier) startDue(p *part) {
	for i := range p.incoming {
		if t := &p.incoming[i]; t.isDue() {
			t.ticket = c.newTicket()
			request := codec.Header(kindCopyRequest, uint64(p.number), t.ticket)
			stack.Down(c.port, layers.Send{To: t.peer, Msg: request})
		}
	}
	for i := range p.outgoing {
		if t := &p.outgoing[i]; t.isDue() {
			t.ticket = c.newTicket()
			stack.Down(c.port, shard.Copy{Partition: p.number, To: t.peer, Ticket: t.ticket})
		}
	}
}

// queueRequest keeps a peer's request for the next review. By then the repair layer knows that the
// peer is a holder, so the peer gets every write that the copy misses.
func (c *copier) queueRequest(from view.ID, number int, ticket uint64) {
	c.requested = append(c.requested, shard.Copy{Partition: number, To: from, Ticket: ticket | requestedBit})
}

func (c *copier) startRequested() {
	for _, request := range c.requested {
		stack.Down(c.port, request)
	}
	c.requested = nil
}

// onCopied takes the outcome of a copy that this server has sent.
func (c *copier) onCopied(e shard.Copied) {
	if e.Ticket&requestedBit == 0 {
		c.table.endOutgoing(e.Partition, e.Ticket, e.OK)
		return
	}
	result := codec.Header(kindCopyResult, uint64(e.Partition), e.Ticket&^requestedBit, codec.Flag(e.OK))
	stack.Down(c.port, layers.Send{To: e.To, Msg: result})
}
