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

// A file is a CSV file that has been decoded, and whose header has been parsed.
type file struct {
	name      string
	body      []byte // what follows the header
	firstLine int    // the number of the body's first line
	comma     rune
	padded    bool // a blank follows each separator, as in the header
	header
}

// open reads a file, decodes it, and parses its header.
func open(path string, o *Options) (*file, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	f := &file{name: path}
	f.body, err = f.decode(data, o)
	if err != nil {
		return nil, err
	}
	if endsLinesWithCR(f.body) {
		f.body = bytes.ReplaceAll(f.body, []byte("\r"), []byte("\n"))
	}
	f.body = bytes.TrimSuffix(f.body, []byte("\x1a")) // DOS's end of file
	return f, f.findHeader()
}

func readFile(path string) ([]byte, error) {
	in, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = in.Close() }() // it is only read
	var data bytes.Buffer
	if info, err := in.Stat(); err == nil && info.Size() < 1<<30 {
		data.Grow(int(info.Size()) + bytes.MinRead)
	}
	n, err := data.ReadFrom(io.LimitReader(in, maxFile+1))
	if err != nil {
		return nil, err
	}
	if n > maxFile {
		return nil, fmt.Errorf("%s is over 4 GiB; split it", path)
	}
	return data.Bytes(), nil
}

// endsLinesWithCR reports whether text has the line endings of an old Macintosh.
func endsLinesWithCR(text []byte) bool {
	i := bytes.IndexAny(text, "\r\n")
	return i >= 0 && text[i] == '\r' && !bytes.Contains(text, []byte("\r\n"))
}

// fault returns an error that names a line of the file.
func (f *file) fault(line int, format string, args ...any) error {
	return fmt.Errorf("%v: %w", Place{f.name, line}, fmt.Errorf(format, args...))
}

func lineAt(data []byte, offset int) int { return 1 + bytes.Count(data[:offset], []byte("\n")) }

func newReader(data []byte, comma rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma = comma
	r.FieldsPerRecord = -1 // fill checks the number of cells
	r.ReuseRecord = true
	return r
}

// findHeader parses the first line that is a header. Any lines before it are a title, and are skipped.
func (f *file) findHeader() error {
	offset := 0
	for line := 1; line <= maxPreamble && offset < min(len(f.body), maxPreambleBytes); line++ {
		text, _, _ := bytes.Cut(f.body[offset:], []byte("\n"))
		offset = min(offset+len(text)+1, len(f.body))
		titles, comma := splitHeader(text)
		if titles == nil {
			continue
		}
		f.body = f.body[offset:]
		f.firstLine = line + 1
		f.comma = comma
		paddedSeparators := bytes.Count(text, []byte{byte(comma), ' '})
		f.padded = comma != '\t' && len(titles) > 1 && paddedSeparators >= len(titles)-1
		if err := f.parse(titles); err != nil {
			return f.fault(line, "%w", err)
		}
		return nil
	}
	return f.fault(1, "no header is found; "+
		"a file of nodes has a column :ID, and one of edges :START_ID, :END_ID and :TYPE")
}

// splitHeader splits a line at the separator that shows the most reserved titles, and among those the most
// columns. It returns nil if no separator shows a reserved title, so that the line is no header.
func splitHeader(line []byte) (titles []string, comma rune) {
	mostReserved := 0
	for _, candidate := range ",;\t|" {
		r := newReader(line, candidate)
		r.TrimLeadingSpace = candidate != '\t'
		cells, err := r.Read()
		n := countReserved(cells)
		if err != nil || n == 0 {
			continue
		}
		if n > mostReserved || n == mostReserved && len(cells) > len(titles) {
			titles = slices.Clone(cells)
			comma = candidate
			mostReserved = n
		}
	}
	return titles, comma
}

func isBlank(cell string) bool { return strings.TrimSpace(cell) == "" }

func isBlankRow(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return !isBlank(cell) })
}

// eachRow calls fn with each row that is not blank. The row is valid until fn returns.
func (f *file) eachRow(fn func(*Row) error) error {
	r := newReader(f.body, f.comma)
	r.TrimLeadingSpace = f.padded
	var row Row
	for {
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		var bad *csv.ParseError
		if errors.As(err, &bad) {
			return f.fault(f.firstLine-1+bad.StartLine,
				`%w; a cell with a quote in it is put in quotes, and that quote doubled`, bad.Err)
		}
		if isBlankRow(cells) || f.isRepeated(cells) {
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
