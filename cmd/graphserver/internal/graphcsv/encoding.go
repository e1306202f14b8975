package graphcsv

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
)

// CheckEncoding says what is wrong with the name of an encoding, which may be empty.
func CheckEncoding(name string) error {
	if _, err := htmlindex.Get(name); name != "" && err != nil {
		return fmt.Errorf("--encoding: %.40q is not known; windows-1252, iso-8859-2 and macintosh are, among others",
			name)
	}
	return nil
}

// decode returns the text in UTF-8, with no byte-order mark.
func (f *file) decode(data []byte, o *Options) ([]byte, error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	var from encoding.Encoding
	switch {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"), starts("\x1f\x8b"): // zip or xlsx, xls, gzip
		return nil, f.fault(1, "this is a workbook or an archive; save it, or unpack it, as CSV")
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00"):
		return nil, f.fault(1, "this is UTF-32, or no text; save it as UTF-8")
	case starts("\xff\xfe"), len(data) > 1 && data[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case starts("\xfe\xff"), starts("\x00"):
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case utf8.Valid(data):
		return bytes.TrimLeft(data, "\ufeff"), nil
	case o.Encoding != "":
		from, _ = htmlindex.Get(o.Encoding) // it has been checked
	default:
		invalid, valid := firstNonASCII(data)
		line := lineAt(data, invalid)
		if valid >= 0 {
			return nil, f.fault(line, "a character is not UTF-8, though another, on line %d, is; "+
				"save the file in one encoding, or name that with --encoding", lineAt(data, valid))
		}
		o.Notice(fmt.Sprintf("%v: this is not UTF-8, so the file is read as %s; --encoding names another",
			Place{f.name, line}, defaultEncoding))
		from, _ = htmlindex.Get(defaultEncoding)
	}
	text, err := from.NewDecoder().Bytes(data)
	if i := bytes.IndexRune(text, utf8.RuneError); err == nil && i >= 0 {
		err = f.fault(lineAt(text, i),
			"a character cannot be decoded; save the file as UTF-8, or name its encoding with --encoding")
	}
	return text, err
}

// firstNonASCII returns the offsets of the first byte that is not valid UTF-8, and of the first valid
// character beyond ASCII. Either is -1 if there is none.
func firstNonASCII(data []byte) (invalid, valid int) {
	invalid, valid = -1, -1
	for i := 0; i < len(data) && (invalid < 0 || valid < 0); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 && invalid < 0 {
			invalid = i
		} else if size > 1 && valid < 0 {
			valid = i
		}
		i += size
	}
	return invalid, valid
}
