package certify

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/transaction"
)

// A request is the position at which the transaction began; whether it has read
// everything; its checks, each a key and by how much its position is later; its changed
// keys; and the update. Keys take eight bytes, and all other numbers are varints.
type request struct {
	changes []transaction.Key
	update  []byte
}

func appendRequest(s *transaction.Sets, update []byte) []byte {
	checks, everything := s.Checks()
	buf := make([]byte, 0, 32+9*len(checks)+8*len(s.Changes())+len(update))
	if buf = append(binary.AppendUvarint(buf, s.Begin()), 0); everything {
		buf[len(buf)-1] = 1
	}
	buf = binary.AppendUvarint(buf, uint64(len(checks)))
	for _, c := range checks {
		buf = binary.AppendUvarint(binary.LittleEndian.AppendUint64(buf, uint64(c.Key)), c.Since-s.Begin())
	}
	return append(appendKeys(buf, s.Changes()), update...)
}

func appendKeys(buf []byte, keys []transaction.Key) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(keys)))
	for _, k := range keys {
		buf = binary.LittleEndian.AppendUint64(buf, uint64(k))
	}
	return buf
}

// judge reads a request, and holds it against the history.
func judge(data []byte, h *transaction.History) (request, error) {
	in := reader{data: data}
	begin, everything := in.number(), in.number() != 0
	holds := !everything || h.Position() == begin
	for n := in.number(); n > 0 && !in.short; n-- {
		c := transaction.Check{Key: in.key(), Since: begin + in.number()}
		holds = holds && h.Holds(c)
	}
	r := request{changes: in.keys(), update: in.data}
	switch {
	case in.short:
		return r, errMalformed
	case begin < h.Horizon():
		return r, transaction.ErrTooOld
	case !holds:
		return r, transaction.ErrChanged
	}
	return r, nil
}

// A reader returns zeros once its data has run short.
type reader struct {
	data  []byte
	short bool
}

func (r *reader) number() uint64 {
	v, n := binary.Uvarint(r.data)
	if r.short = r.short || n <= 0; r.short {
		return 0
	}
	r.data = r.data[n:]
	return v
}

func (r *reader) key() transaction.Key {
	if r.short = r.short || len(r.data) < 8; r.short {
		return 0
	}
	k := binary.LittleEndian.Uint64(r.data)
	r.data = r.data[8:]
	return transaction.Key(k)
}

func (r *reader) keys() []transaction.Key {
	n := r.number()
	if r.short = r.short || n > uint64(len(r.data)/8); r.short {
		return nil
	}
	keys := make([]transaction.Key, n)
	for i := range keys {
		keys[i] = r.key()
	}
	return keys
}
