package codec

import "encoding/binary"

// AppendBytes appends data after its length, as [Cut] and [Reader.Bytes] read it.
func AppendBytes[T ~[]byte | ~string](buf []byte, data T) []byte {
	return append(binary.AppendUvarint(buf, uint64(len(data))), data...)
}

// A Reader takes fields from the front of a message. Once a field is cut short or over its
// limit, Bad is set and every read returns zero.
type Reader struct {
	Rest []byte
	Bad  bool
}

// More reports whether anything is left.
func (r *Reader) More() bool { return len(r.Rest) > 0 }

func (r *Reader) fail() { r.Rest, r.Bad = nil, true }

// Uvarint reads a number of at most limit.
func (r *Reader) Uvarint(limit uint64) uint64 {
	v, n := binary.Uvarint(r.Rest)
	if n <= 0 || v > limit {
		r.fail()
		return 0
	}
	r.Rest = r.Rest[n:]
	return v
}

// Varint reads a signed number.
func (r *Reader) Varint() int64 {
	v := r.Uvarint(1<<64 - 1)
	return int64(v>>1) ^ -int64(v&1)
}

// Int is Uvarint, for a number below n.
func (r *Reader) Int(n int) int {
	if n <= 0 {
		r.fail()
	}
	return int(r.Uvarint(uint64(n - 1)))
}

// Uint64 reads eight bytes, the least significant first.
func (r *Reader) Uint64() uint64 { return binary.LittleEndian.Uint64(r.fixed(8)) }

// Uint32 reads four bytes, the least significant first.
func (r *Reader) Uint32() uint32 { return binary.LittleEndian.Uint32(r.fixed(4)) }

var zeros [8]byte

func (r *Reader) fixed(n int) []byte {
	if len(r.Rest) < n {
		r.fail()
		return zeros[:]
	}
	field := r.Rest
	r.Rest = r.Rest[n:]
	return field
}

// Bytes reads at most limit bytes after their length, without copying them.
func (r *Reader) Bytes(limit int) []byte {
	data, rest, ok := Cut(r.Rest)
	r.Rest = rest
	if !ok || len(data) > limit {
		r.fail()
		return nil
	}
	return data
}
