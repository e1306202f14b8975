package vsync

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/stack"
)

// A castLog keeps one sender's casts in one view, from when they arrive until they are stable. Casts
// are numbered from 1, and the log has those from trimmed+1 to held().
type castLog struct {
	casts   queue.Queue[stack.Message]
	trimmed uint64 // the casts up to this one have been dropped
	cost    int    // of the casts in the log, in bytes
	total   uint64 // the bytes of all casts, those trimmed included
}

// held returns the number of the last cast that has arrived.
func (c *castLog) held() uint64 { return c.trimmed + uint64(c.casts.Len()) }

// at returns cast number seq, which must be in the log.
func (c *castLog) at(seq uint64) *stack.Message { return c.casts.At(int(seq - c.trimmed - 1)) }

// add appends cast number held()+1.
func (c *castLog) add(msg stack.Message) {
	c.total += uint64(codec.Cost(&msg))
	c.casts.Push(msg)
	c.cost += codec.Cost(&msg)
}

// trim drops the casts up to and including number upTo.
func (c *castLog) trim(upTo uint64) {
	for c.trimmed < upTo {
		msg := c.casts.Pop()
		c.cost -= codec.Cost(&msg)
		c.trimmed++
	}
}

// costAfter returns the bytes of the casts that it keeps after number seq.
func (c *castLog) costAfter(seq uint64) int {
	cost := 0
	for seq = max(seq, c.trimmed); seq < c.held(); seq++ {
		cost += codec.Cost(c.at(seq + 1))
	}
	return cost
}
