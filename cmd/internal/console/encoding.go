package console

import (
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// decode returns in as UTF-8, and whether it was UTF-16. That shows in its byte-order mark or, since a
// script starts with an ASCII character, in one zero among its first two bytes.
func decode(in io.Reader) (_ io.Reader, transcoded bool) {
	head := make([]byte, firstBuffer) // all that has come, so that the first fill has it together
	n, err := io.ReadAtLeast(in, head, 2)
	head = head[:n]
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return bytes.NewReader(head), false
	case err != nil:
		return failingReader{err}, false
	}
	in = io.MultiReader(bytes.NewReader(head), in)
	isASCII := func(b byte) bool { return b >= '\t' && b <= '~' }
	switch {
	case string(head[:2]) == "\xff\xfe", isASCII(head[0]) && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Reader(in), true
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && isASCII(head[1]):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Reader(in), true
	}
	return in, false
}

type failingReader struct{ err error }

func (f failingReader) Read([]byte) (int, error) { return 0, f.err }
