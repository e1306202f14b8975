package kv

import (
	"encoding/binary"
	"math"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// Kinds of message. Each goes on with a ticket.
const (
	kindRequest = iota + 1 // then the bytes of values received so far, the origin, a count, and that many tasks
	kindReply              // then whether it was refused, and for each task its status and result
)

// The flags beside a task's kind, and beside its status.
const (
	againBit = 8
	firmBit  = 16
	okBit    = 8
)

func flag(bit byte, on bool) byte { return bit * byte(codec.Flag(on)) }

func encodeRequest(ticket, received uint64, origin uint32, p *piece) stack.Message {
	size := 0
	for _, i := range p.indexes {
		t := &p.call.tasks[i]
		size += 12 + len(t.key.Name) + len(t.value) + len(t.old)
	}
	buf := make([]byte, 0, size+16)
	for _, i := range p.indexes {
		t := &p.call.tasks[i]
		buf = binary.LittleEndian.AppendUint64(append(buf, byte(t.kind)|flag(againBit, t.again)|flag(firmBit, t.firm)), t.stamp)
		buf = codec.AppendBytes(codec.AppendBytes(codec.AppendBytes(buf, t.key.Name), t.old), t.value)
	}
	msg := stack.NewMessage(buf)
	codec.Push(&msg, kindRequest, ticket, received, uint64(origin), uint64(len(p.indexes)))
	return msg
}

func decodeRequest(in codec.Reader) *run {
	r := &run{received: in.Uvarint(1 << 62), origin: uint32(in.Uvarint(math.MaxUint32))}
	n := int(in.Uvarint(uint64(min(MaxOps, len(in.Rest)))))
	r.tasks, r.results, r.indexes = make([]task, n), make([]Result, n), make([]int32, n)
	for i := range n {
		flags := in.Uvarint(2*firmBit - 1)
		t := task{kind: Kind(flags % againBit), again: flags&againBit != 0, firm: flags&firmBit != 0, stamp: in.Uint64()}
		t.key, t.old, t.value = shard.KeyOf(in.Bytes(MaxKey)), in.Bytes(MaxValue), in.Bytes(MaxValue)
		if in.Bad || t.kind > OpCAS || t.stamp == 0 || t.stamp > math.MaxUint64-1<<62 {
			return nil
		}
		r.tasks[i], r.indexes[i] = t, int32(i)
	}
	return r
}

func encodeReply(r *run, refused bool) stack.Message {
	buf := make([]byte, 0, len(r.values)+2*len(r.tasks)+16)
	for i := range r.tasks {
		buf = codec.AppendBytes(append(buf, byte(r.tasks[i].status)|flag(okBit, r.results[i].OK)), r.results[i].Value)
	}
	msg := stack.NewMessage(buf)
	codec.Push(&msg, kindReply, r.ticket, codec.Flag(refused))
	return msg
}

func (s *Store) onReceive(e layers.Receive) {
	var kind, ticket uint64
	if !codec.Pop(&e.Msg, &kind, &ticket) {
		return
	}
	in := codec.Reader{Rest: e.Msg.Bytes()}
	if kind == kindRequest {
		if r := decodeRequest(in); r != nil && s.place.Parts != nil {
			if s.lent[e.From] == nil {
				s.lent[e.From] = new(uint64)
			}
			r.from, r.ticket, r.lent = e.From, ticket, s.lent[e.From]
			s.execute(r)
		} else {
			stack.Down(s.port, layers.Send{To: e.From, Msg: encodeReply(&run{ticket: ticket}, true)})
		}
	} else if p := s.pieces[ticket]; kind == kindReply && p != nil && p.master == e.From {
		delete(s.pieces, ticket)
		refused, received := in.Uvarint(1) == 1, 0
		for n := 0; n < len(p.indexes) && !refused; n++ {
			t, result := &p.call.tasks[p.indexes[n]], &p.call.results[p.indexes[n]]
			flags, value := in.Uvarint(2*okBit-1), in.Bytes(MaxValue)
			if t.status, result.OK = status(flags&^okBit), flags&okBit != 0; in.Bad || t.status > doubtful {
				t.status, t.again = doubtful, true
			} else if t.kind == OpGet && result.OK {
				result.Value, received = value, received+len(value)
			}
		}
		s.received[e.From] += uint64(received)
		s.answered(p, refused)
	}
}
