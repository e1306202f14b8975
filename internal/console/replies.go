package console

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// Replies collects a session's replies, as lines of text or in RESP.
type Replies struct {
	// Terminal is set when a person reads them, and one may span lines.
	Terminal bool

	w        io.Writer
	err      error // of w
	resp     bool
	buf      []byte
	failures int
	quit     bool

	deadline  *time.Timer
	timeout   time.Duration
	lateness  lateness
	lateSince time.Time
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

// Value replies with a user's bytes, or with none if they are nil. As text, that is (nil), and
// bytes are in quotes wherever they could be taken for something else.
func (r *Replies) Value(data []byte) {
	r.value(data, false)
	if !r.resp {
		r.end()
	}
}

// Values replies with several; as text, with blanks between.
func (r *Replies) Values(all [][]byte) {
	if r.resp {
		r.number('*', int64(len(all)))
	}
	for i, data := range all {
		if i > 0 && !r.resp {
			r.buf = append(r.buf, ' ')
		}
		r.value(data, true)
		r.Spill()
	}
	if !r.resp {
		r.end()
	}
}

const none = "(nil)"

func (r *Replies) value(data []byte, among bool) {
	switch {
	case r.resp && data == nil:
		r.number('$', -1)
	case r.resp:
		r.number('$', int64(len(data)))
		r.buf = append(append(r.buf, data...), '\r', '\n')
	case data == nil:
		r.buf = append(r.buf, none...)
	case plain(data) && (!among || !bytes.ContainsRune(data, ' ')):
		r.buf = append(r.buf, data...)
	default:
		r.buf = strconv.AppendQuote(r.buf, string(data))
	}
}

func plain(data []byte) bool {
	return len(data) > 0 && data[0] != '"' && data[0] != ' ' && data[len(data)-1] != ' ' && string(data) != none &&
		!bytes.HasPrefix(data, []byte("ERR ")) && utf8.Valid(data) && !bytes.ContainsFunc(data, func(r rune) bool { return !strconv.IsPrint(r) })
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

// Spill sends the replies so far, if they are many. A failure shows once the handler has returned.
func (r *Replies) Spill() {
	if len(r.buf) <= maxUnsent {
		return
	}
	running := r.deadline != nil && r.deadline.Stop()
	if _ = r.write(); running {
		r.deadline.Reset(r.timeout)
	}
}

// Send sends the replies so far, without waiting for those of the commands that follow.
func (r *Replies) Send() {
	if r.w != nil {
		_ = r.write() // a failure shows once the handler has returned
	}
}

func (r *Replies) write() error {
	if len(r.buf) > 0 && r.err == nil {
		_, r.err = r.w.Write(r.buf)
	}
	if r.buf = r.buf[:0]; cap(r.buf) > 4*MaxLine {
		r.buf = nil
	}
	return r.err
}
