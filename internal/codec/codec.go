// Package codec encodes the layers' control messages as msgpack. It is the one
// place where bytes from the network meet that library, which trusts the
// lengths and the nesting that it reads.
package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pilha-go/pilha/stack"
)

// Limits on a control message. The largest, a hello of mesh that lists
// 257 servers, has about 5,000 values and 150 KiB.
const (
	maxSize   = 256 << 10
	maxValues = 8192
	maxDepth  = 12
)

// Encode returns v as a message. Structs become maps, so that a later version
// can add fields; v must hold no Go map, whose order would not repeat.
func Encode[T any](v T) stack.Message {
	var buf bytes.Buffer
	enc := msgpack.GetEncoder()
	defer msgpack.PutEncoder(enc)
	enc.Reset(&buf)
	enc.UseCompactInts(true)
	if err := enc.Encode(v); err != nil {
		panic(fmt.Sprintf("%T cannot be a control message: %v", v, err))
	}
	return stack.NewMessage(buf.Bytes())
}

// Decode returns the value that m holds. It is an error if any bytes follow the value.
func Decode[T any](m stack.Message) (T, error) {
	var v T
	data := m.Bytes()
	if err := check(data); err != nil {
		return v, fmt.Errorf("malformed %T: %w", v, err)
	}
	if err := msgpack.Unmarshal(data, &v); err != nil {
		return v, fmt.Errorf("malformed %T: %w", v, err)
	}
	return v, nil
}

// check holds data to the limits. It allocates nothing for the lengths that data claims.
func check(data []byte) error {
	if len(data) > maxSize {
		return fmt.Errorf("%d bytes, over the limit of %d", len(data), maxSize)
	}
	w := walker{in: bytes.NewReader(data), dec: msgpack.GetDecoder(), budget: maxValues}
	defer msgpack.PutDecoder(w.dec)
	w.dec.Reset(w.in) // reads a bytes.Reader directly, with no buffer of its own
	if err := w.value(0); err != nil {
		return err
	}
	if w.in.Len() > 0 {
		return errors.New("bytes after the end")
	}
	return nil
}

// A walker steps over msgpack values without decoding them.
type walker struct {
	in     *bytes.Reader
	dec    *msgpack.Decoder
	budget int // how many more values it may read
}

func (w *walker) value(depth int) error {
	w.budget--
	if w.budget < 0 || depth > maxDepth {
		return errors.New("too many values, or nested too deeply")
	}
	code, err := w.dec.PeekCode()
	if err != nil {
		return err
	}
	var children int
	switch {
	case msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32:
		children, err = w.dec.DecodeMapLen()
		children *= 2
	case msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32:
		children, err = w.dec.DecodeArrayLen()
	case msgpcode.IsString(code) || msgpcode.IsBin(code):
		return w.text()
	case msgpcode.IsExt(code):
		return errors.New("an extension type")
	default:
		return w.dec.Skip()
	}
	if children < 0 { // overflowed a 32-bit int
		return errors.New("too many values")
	}
	for ; err == nil && children > 0; children-- {
		err = w.value(depth + 1)
	}
	return err
}

func (w *walker) text() error {
	n, err := w.dec.DecodeBytesLen()
	if err != nil {
		return err
	}
	if n < 0 || n > w.in.Len() {
		return errors.New("a string longer than the message")
	}
	_, err = w.in.Seek(int64(n), io.SeekCurrent)
	return err
}
