package repair

import (
	"encoding/binary"
	"math"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
)

// Kinds of message, after [layers.Passing]. All but the first go on with a ticket.
const (
	kindBeat    = iota + 1 // a beat
	kindRecords            // records, for an access
	kindProbe              // the sole partitions with their rolls, and keys with their versions
	kindAnswer             // to either of those: what a reply holds
	kindStep               // of a copy: its partition, its kind, and what that says
	kindStepped            // whether it was taken, and what that says
)

// budget is how many bytes of records a message is given, short of one more record.
const budget = 1 << 20

var le = binary.LittleEndian

type record struct {
	shard.Key
	shard.Head
	value []byte
}

func appendVersion(buf []byte, v shard.Version) []byte {
	return le.AppendUint32(le.AppendUint64(buf, v.Stamp), v.Origin)
}

func readVersion(in *codec.Reader) shard.Version {
	return shard.Version{Stamp: in.Uint64(), Origin: in.Uint32()}
}

// appendHead appends all of a record but its value, which must follow.
func appendHead(buf []byte, k shard.Key, h shard.Head) []byte {
	buf = appendVersion(codec.AppendBytes(buf, k.Name), h.Version)
	return binary.AppendUvarint(append(buf, byte(codec.Flag(h.Live))), uint64(h.Size))
}

func appendStored(buf []byte, t shard.Table, k shard.Key, h shard.Head) []byte {
	if buf = appendHead(buf, k, h); h.Size > 0 {
		buf = t.Value(k, buf)
	}
	return buf
}

// readRecords appends those that fill the rest of a message, unless any is malformed.
func readRecords(data []byte) (records []record) {
	for in := (codec.Reader{Rest: data}); in.More(); {
		r := record{Key: shard.KeyOf(in.Bytes(shard.MaxKey))}
		r.Version, r.Live = readVersion(&in), in.Uvarint(1) == 1
		r.value = in.Bytes(shard.MaxValue)
		if r.Size = len(r.value); in.Bad || r.Stamp == 0 || r.Stamp > math.MaxUint64-1<<62 || !r.Live && r.Size > 0 {
			return nil
		}
		records = append(records, r)
	}
	return records
}
