package repair

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The kinds of message, which are numbered after [layers.Passing]. In all but a heartbeat, the
// kind is followed by a ticket, which pairs an answer with its request.
const (
	kindHeartbeat = iota + 1 // see [heartbeat]
	kindRecords              // the records that an access has written or repaired
	kindProbe                // see [replicator.probeMessages]
	kindAnswer               // empty after kindRecords; see [findings.add] for the answer to a probe
	kindCopyStep             // a partition, a step such as stepBegin, and the step's body
	kindCopyReply            // whether the receiver has accepted the step, and the reply's body
)

// recordBudget bounds the bytes of records in a message. The last record may go beyond it.
const recordBudget = 1 << 20

var le = binary.LittleEndian

// An outbox sends the layer's messages, and issues their tickets.
type outbox struct {
	port       *stack.Port
	lastTicket uint64
	copyBytes  *stack.Counter
}

func (o *outbox) newTicket() uint64 {
	o.lastTicket++
	return o.lastTicket
}

// send sends a message whose header begins with its kind.
func (o *outbox) send(to view.ID, body []byte, header ...uint64) {
	msg := stack.NewMessage(body)
	codec.Push(&msg, header...)
	if kind := header[0]; kind == kindCopyStep || kind == kindCopyReply {
		o.copyBytes.Add(uint64(msg.Len()))
	}
	stack.Down(o.port, layers.Send{To: to, Msg: msg})
}

// A draft is the body of a message that is being put together.
type draft struct {
	to   view.ID
	body []byte
}

// drafts are the messages for several peers, in the order in which they were begun.
type drafts []draft

// to returns the one message for a peer. The pointer is valid until another draft is begun.
func (d *drafts) to(peer view.ID) *draft { return d.withRoom(peer, math.MaxInt) }

// withRoom returns a message for a peer that has fewer than limit bytes, and begins one if needed.
func (d *drafts) withRoom(peer view.ID, limit int) *draft {
	i := slices.IndexFunc(*d, func(m draft) bool { return m.to == peer && len(m.body) < limit })
	if i < 0 {
		i = len(*d)
		*d = append(*d, draft{to: peer})
	}
	return &(*d)[i]
}

// A record is a key with its value, or with its tombstone.
type record struct {
	shard.Key
	shard.Head
	value []byte
}

func (r *record) isWellFormed() bool {
	return shard.IsValidStamp(r.Stamp) && (r.Live || r.Size == 0)
}

func appendVersion(buf []byte, v shard.Version) []byte {
	buf = le.AppendUint64(buf, v.Stamp)
	return le.AppendUint32(buf, v.Origin)
}

func readVersion(in *codec.Reader) shard.Version {
	return shard.Version{Stamp: in.Uint64(), Origin: in.Uint32()}
}

// appendHead appends all of a record but its value, which must follow.
func appendHead(buf []byte, key shard.Key, head shard.Head) []byte {
	buf = codec.AppendBytes(buf, key.Name)
	buf = appendVersion(buf, head.Version)
	buf = append(buf, byte(codec.Flag(head.Live)))
	return binary.AppendUvarint(buf, uint64(head.Size))
}

// appendStored appends a record whose value is in the table.
func appendStored(buf []byte, table shard.Table, key shard.Key, head shard.Head) []byte {
	buf = appendHead(buf, key, head)
	if head.Size > 0 {
		buf = table.Value(key, buf)
	}
	return buf
}

// readRecords returns the records that fill data, or none if any of them is malformed.
func readRecords(data []byte) []record {
	var records []record
	in := codec.Reader{Rest: data}
	for in.More() {
		var r record
		r.Key = shard.KeyOf(in.Bytes(shard.MaxKey))
		r.Version = readVersion(&in)
		r.Live = in.Uvarint(1) == 1
		r.value = in.Bytes(shard.MaxValue)
		r.Size = len(r.value)
		if in.Bad || !r.isWellFormed() {
			return nil
		}
		records = append(records, r)
	}
	return records
}
