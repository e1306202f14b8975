package console

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Replies collects a session's replies, as lines of text or in RESP.
type Replies struct {
	// Terminal is set when a person reads them, and one may span lines.
	Terminal bool

	resp     bool
	buf      []byte
	failures int
	quit     bool
}

func (r *Replies) begin(kind byte) {
	if r.resp {
		r.buf = append(r.buf, kind)
	}
}

func (r *Replies) end() {
	if r.resp {
		r.buf = append(r.buf, '\r')
	}
	r.buf = append(r.buf, '\n')
}

func (r *Replies) number(kind byte, n int64) {
	r.begin(kind)
	r.buf = strconv.AppendInt(r.buf, n, 10)
	r.end()
}

// Text replies with a line of the server's own making.
func (r *Replies) Text(line string) {
	r.begin('+')
	r.buf = append(r.buf, line...)
	r.end()
}

// Int replies with a number.
func (r *Replies) Int(n int64) { r.number(':', n) }

var oneLine = strings.NewReplacer("\r\n", " ", "\r", " ", "\n", " ")

// Bytes replies with any bytes. As text, their line endings become blanks.
func (r *Replies) Bytes(data string) {
	if r.resp {
		r.number('$', int64(len(data)))
	} else {
		data = oneLine.Replace(data)
	}
	r.buf = append(r.buf, data...)
	r.end()
}

// List replies with several strings; as text, with blanks between.
func (r *Replies) List(items ...string) {
	if !r.resp {
		r.Bytes(strings.Join(items, " "))
		return
	}
	r.number('*', int64(len(items)))
	for _, item := range items {
		r.Bytes(item)
	}
}

// Error replies with an error, whose text starts with its code and a colon.
func (r *Replies) Error(err error) {
	r.failures++
	r.begin('-')
	r.buf = append(append(r.buf, "ERR "...), oneLine.Replace(err.Error())...)
	r.end()
}

// Errorf is Error with a formatted text.
func (r *Replies) Errorf(format string, args ...any) { r.Error(fmt.Errorf(format, args...)) }

// Failures returns how many replies have been errors.
func (r *Replies) Failures() int { return r.failures }

// Quit ends the session after the replies so far.
func (r *Replies) Quit() { r.quit = true }

func (r *Replies) writeTo(w io.Writer) error {
	if len(r.buf) == 0 {
		return nil
	}
	_, err := w.Write(r.buf)
	r.buf = r.buf[:0]
	return err
}
