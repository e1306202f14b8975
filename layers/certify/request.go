package certify

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/transaction"
)

// A request is a transaction as it is sent to be certified. It is laid out as:
//
//   - the position at which the transaction began;
//   - 1 if it counts as having read everything, and otherwise 0;
//   - the number of checks, and for each its key and how long after the beginning it counts from;
//   - the number of changed keys, and those keys;
//   - the update.
//
// Keys take eight bytes, and all other numbers are varints. The struct keeps only what is needed
// after validation.
type request struct {
	changes []transaction.Key
	update  []byte
}

func appendRequest(s *transaction.Sets, update []byte) []byte {
	checks, everything := s.Checks()
	buf := make([]byte, 0, 32+9*len(checks)+8*len(s.Changes())+len(update))
	buf = binary.AppendUvarint(buf, s.Begin())
	buf = binary.AppendUvarint(buf, codec.Flag(everything))
	buf = binary.AppendUvarint(buf, uint64(len(checks)))
	for _, c := range checks {
		buf = binary.LittleEndian.AppendUint64(buf, uint64(c.Key))
		buf = binary.AppendUvarint(buf, c.Since-s.Begin())
	}
	buf = appendKeys(buf, s.Changes())
	return append(buf, update...)
}

func appendKeys(buf []byte, keys []transaction.Key) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(keys)))
	for _, k := range keys {
		buf = binary.LittleEndian.AppendUint64(buf, uint64(k))
	}
	return buf
}

// validateRequest decodes a request, and compares its checks with the history. The error is nil if
// the transaction may commit.
func validateRequest(data []byte, h *transaction.History) (request, error) {
	in := reader{data: data}
	begin := in.number()
	readEverything := in.number() != 0
	holds := !readEverything || h.Position() == begin
	for n := in.number(); n > 0 && !in.short; n-- {
		var c transaction.Check
		c.Key = in.key()
		c.Since = begin + in.number()
		holds = holds && h.Holds(c)
	}
	changes := in.keys()
	r := request{changes: changes, update: in.data}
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
	if r.short || n <= 0 {
		r.short = true
		return 0
	}
	r.data = r.data[n:]
	return v
}

func (r *reader) key() transaction.Key {
	if r.short || len(r.data) < 8 {
		r.short = true
		return 0
	}
	k := binary.LittleEndian.Uint64(r.data)
	r.data = r.data[8:]
	return transaction.Key(k)
}

func (r *reader) keys() []transaction.Key {
	n := r.number()
	if r.short || n > uint64(len(r.data)/8) {
		r.short = true
		return nil
	}
	keys := make([]transaction.Key, n)
	for i := range keys {
		keys[i] = r.key()
	}
	return keys
}
