package freshness

import (
	"encoding/binary"
	"math"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
)

// Kinds of Send.
const (
	kindPing = iota + 1 // carries the replica's time
	kindPong            // carries the time from the ping, and the master's time
)

// An Update has three headers: the master's id, the master's time, and the length of the
// declarations. The declarations follow, and then the application's bytes.

// appendDeclarations encodes each part as its size, its number of touches, and those touches.
func appendDeclarations(buf []byte, parts []layers.Part) []byte {
	for _, p := range parts {
		buf = binary.AppendUvarint(buf, uint64(p.Size))
		buf = binary.AppendUvarint(buf, uint64(len(p.Touches)))
		for _, t := range p.Touches {
			buf = binary.AppendUvarint(buf, t.Key)
			buf = binary.AppendVarint(buf, t.Before)
			buf = binary.AppendVarint(buf, t.After)
		}
	}
	return buf
}

// splitParts cuts the application's bytes into the declared parts. It reports whether the two agree.
func splitParts(declarations, data []byte) (parts []*update, ok bool) {
	const minTouchSize = 3
	in := codec.Reader{Rest: declarations}
	for in.More() {
		size := in.Int(len(data) + 1)
		touches := make([]layers.Touch, in.Int(len(in.Rest)/minTouchSize+1))
		for i := range touches {
			touches[i].Key = in.Uvarint(math.MaxUint64)
			touches[i].Before = in.Varint()
			touches[i].After = in.Varint()
		}
		parts = append(parts, &update{data: data[:size:size], touches: touches})
		data = data[size:]
	}
	return parts, !in.Bad && len(data) == 0
}
