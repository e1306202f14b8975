package kv

import (
	"encoding/binary"
	"math"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// The kinds of message between servers. The kind is followed by a ticket, and then as follows.
const (
	kindRequest = iota + 1 // the bytes of values received so far, the origin, a count, and that many tasks
	kindReply              // whether the request was refused, and for each task its status and value
)

// In a request, these flags share a byte with a task's kind.
const (
	resentBit = 8
	forcedBit = 16
)

// In a reply, okBit shares a byte with a task's status.
const okBit = 8

func bitIf(on bool, bit byte) byte {
	if on {
		return bit
	}
	return 0
}

func encodeRequest(r *request, ticket, receivedBytes uint64, origin uint32) stack.Message {
	const taskOverhead = 12 // the flags, the stamp and three short lengths
	size := 0
	for _, i := range r.indexes {
		t := &r.call.tasks[i]
		size += taskOverhead + len(t.key.Name) + len(t.value) + len(t.old)
	}
	buf := make([]byte, 0, size+16)
	for _, i := range r.indexes {
		t := &r.call.tasks[i]
		buf = append(buf, byte(t.kind)|bitIf(t.resent, resentBit)|bitIf(t.forced, forcedBit))
		buf = binary.LittleEndian.AppendUint64(buf, t.stamp)
		buf = codec.AppendBytes(buf, t.key.Name)
		buf = codec.AppendBytes(buf, t.old)
		buf = codec.AppendBytes(buf, t.value)
	}
	msg := stack.NewMessage(buf)
	codec.Push(&msg, kindRequest, ticket, receivedBytes, uint64(origin), uint64(len(r.indexes)))
	return msg
}

// decodeRequest returns nil if any task is malformed.
func decodeRequest(body []byte) *execution {
	in := codec.Reader{Rest: body}
	e := &execution{}
	e.receivedBytes = in.Uvarint(1 << 62)
	e.origin = uint32(in.Uvarint(math.MaxUint32))
	maxCount := min(MaxOps, len(in.Rest))
	count := int(in.Uvarint(uint64(maxCount)))
	e.tasks = make([]task, count)
	e.results = make([]Result, count)
	e.indexes = make([]int32, count)
	for i := range count {
		t := &e.tasks[i]
		flags := in.Uvarint(2*forcedBit - 1)
		t.kind = Kind(flags &^ (resentBit | forcedBit))
		t.resent = flags&resentBit != 0
		t.forced = flags&forcedBit != 0
		t.stamp = in.Uint64()
		t.key = shard.KeyOf(in.Bytes(MaxKey))
		t.old = in.Bytes(MaxValue)
		t.value = in.Bytes(MaxValue)
		if in.Bad || t.kind > OpCAS || !shard.IsValidStamp(t.stamp) {
			return nil
		}
		e.indexes[i] = int32(i)
	}
	return e
}

func encodeReply(e *execution, refused bool) stack.Message {
	buf := make([]byte, 0, len(e.values)+2*len(e.tasks)+16)
	for i := range e.tasks {
		buf = append(buf, byte(e.tasks[i].status)|bitIf(e.results[i].OK, okBit))
		buf = codec.AppendBytes(buf, e.results[i].Value)
	}
	msg := stack.NewMessage(buf)
	codec.Push(&msg, kindReply, e.ticket, codec.Flag(refused))
	return msg
}

// decodeReply fills in the statuses and results of a request's tasks, unless it was refused. A task
// whose entry is malformed is treated like one that may or may not have been done.
func decodeReply(body []byte, r *request) (refused bool, valueBytes int) {
	in := codec.Reader{Rest: body}
	refused = in.Uvarint(1) == 1
	if refused {
		return true, 0
	}
	for _, i := range r.indexes {
		t := &r.call.tasks[i]
		result := &r.call.results[i]
		flags := in.Uvarint(2*okBit - 1)
		value := in.Bytes(MaxValue)
		t.status = taskStatus(flags &^ okBit)
		result.OK = flags&okBit != 0
		if in.Bad || t.status > uncertain {
			t.status = uncertain
			t.resent = true
		} else if t.kind == OpGet && result.OK {
			result.Value = value
			valueBytes += len(value)
		}
	}
	return false, valueBytes
}
