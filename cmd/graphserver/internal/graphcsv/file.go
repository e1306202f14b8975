// Package graphcsv reads and writes graphs as CSV with Neo4j's headers, as spreadsheets
// save it. docs/graphserver.md describes the format.
package graphcsv

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
)

const (
	// maxFile bounds a file, which is held in memory so that what was checked is what is loaded.
	maxFile = 4 << 30
	// maxPreamble is how many lines, and bytes, may hold the header and what comes before it.
	maxPreamble      = 20
	maxPreambleBytes = 4 << 20
	defaultEncoding  = "windows-1252"
)

// A Place is a line of a file.
type Place struct {
	File string
	Line int
}

func (p Place) String() string { return fmt.Sprintf("%s:%d", p.File, p.Line) }

// A file is one that has been decoded, and whose header is understood.
type file struct {
	name      string
	body      []byte // what follows the header
	firstLine int    // of that
	comma     rune
	padded    bool // a blank follows each separator, as in the header
	header
}

// CheckEncoding says what is wrong with the name of an encoding, which may be empty.
func CheckEncoding(name string) error {
	if _, err := htmlindex.Get(name); name != "" && err != nil {
		return fmt.Errorf("--encoding: %.40q is not known; windows-1252, iso-8859-2 and macintosh are, among others", name)
	}
	return nil
}

func open(path string, o *Options) (*file, error) {
	in, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = in.Close() }() // it is only read
	var data bytes.Buffer
	if info, err := in.Stat(); err == nil && info.Size() < 1<<30 {
		data.Grow(int(info.Size()) + bytes.MinRead)
	}
	if n, err := data.ReadFrom(io.LimitReader(in, maxFile+1)); err != nil {
		return nil, err
	} else if n > maxFile {
		return nil, fmt.Errorf("%s is over 4 GiB; split it", path)
	}
	f := &file{name: path}
	if f.body, err = f.decode(data.Bytes(), o); err != nil {
		return nil, err
	}
	if i := bytes.IndexAny(f.body, "\r\n"); i >= 0 && f.body[i] == '\r' && !bytes.Contains(f.body, []byte("\r\n")) {
		f.body = bytes.ReplaceAll(f.body, []byte("\r"), []byte("\n")) // an old Macintosh's
	}
	f.body = bytes.TrimSuffix(f.body, []byte("\x1a")) // DOS's end of file
	return f, f.findHeader()
}

func (f *file) fault(line int, format string, args ...any) error {
	return fmt.Errorf("%v: %w", Place{f.name, line}, fmt.Errorf(format, args...))
}

func lineAt(data []byte, offset int) int { return 1 + bytes.Count(data[:offset], []byte("\n")) }

// decode returns the text in UTF-8, with no byte-order mark.
func (f *file) decode(data []byte, o *Options) ([]byte, error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	var from encoding.Encoding
	switch {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"), starts("\x1f\x8b"):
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
		bad, good := firstNonASCII(data)
		if good >= 0 {
			return nil, f.fault(lineAt(data, bad), "a character is not UTF-8, though another, on line %d, is; save the file in one encoding, or name that with --encoding", lineAt(data, good))
		}
		o.Notice(fmt.Sprintf("%v: this is not UTF-8, so the file is read as %s; --encoding names another", Place{f.name, lineAt(data, bad)}, defaultEncoding))
		from, _ = htmlindex.Get(defaultEncoding)
	}
	text, err := from.NewDecoder().Bytes(data)
	if i := bytes.IndexRune(text, utf8.RuneError); err == nil && i >= 0 {
		err = f.fault(lineAt(text, i), "a character cannot be decoded; save the file as UTF-8, or name its encoding with --encoding")
	}
	return text, err
}

// firstNonASCII returns where the first such character is that is not UTF-8, and the first
// that is; or -1.
func firstNonASCII(data []byte) (bad, good int) {
	bad, good = -1, -1
	for i := 0; i < len(data) && (bad < 0 || good < 0); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 && bad < 0 {
			bad = i
		} else if size > 1 && good < 0 {
			good = i
		}
		i += size
	}
	return bad, good
}

func newReader(data []byte, comma rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord = comma, -1, true
	return r
}

// findHeader takes the first line that names an id, split by whichever separator shows the
// most of such names. Lines before it are a title.
func (f *file) findHeader() error {
	offset := 0
	for line := 1; line <= maxPreamble && offset < min(len(f.body), maxPreambleBytes); line++ {
		text, _, _ := bytes.Cut(f.body[offset:], []byte("\n"))
		offset = min(offset+len(text)+1, len(f.body))
		var cells []string
		most := 0
		for _, comma := range ",;\t|" {
			r := newReader(text, comma)
			r.TrimLeadingSpace = comma != '\t'
			split, err := r.Read()
			if n := countReserved(split); err == nil && n > 0 && (n > most || n == most && len(split) > len(cells)) {
				cells, most, f.comma = slices.Clone(split), n, comma
			}
		}
		if most > 0 {
			f.body, f.firstLine = f.body[offset:], line+1
			f.padded = f.comma != '\t' && len(cells) > 1 && bytes.Count(text, []byte{byte(f.comma), ' '}) >= len(cells)-1
			if err := f.parse(cells); err != nil {
				return f.fault(line, "%w", err)
			}
			return nil
		}
	}
	return f.fault(1, "no header is found; a file of nodes has a column :ID, and one of edges :START_ID, :END_ID and :TYPE")
}

// eachRow calls fn with each row that is not blank. The row is good until fn returns.
func (f *file) eachRow(fn func(*Row) error) error {
	r := newReader(f.body, f.comma)
	r.TrimLeadingSpace = f.padded
	var row Row
	for {
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if bad := (*csv.ParseError)(nil); errors.As(err, &bad) {
			return f.fault(f.firstLine-1+bad.StartLine, `%w; a cell with a quote in it is put in quotes, and that quote doubled`, bad.Err)
		}
		if !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" }) || f.isRepeated(cells) {
			continue
		}
		line, _ := r.FieldPos(0)
		row = Row{Place: Place{f.name, f.firstLine - 1 + line}}
		if err := f.fill(&row.Item, cells); err != nil {
			return f.fault(row.Line, "%w", err)
		}
		if err := fn(&row); err != nil {
			return err
		}
	}
}
