package console

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pilha-go/pilha/cmd/internal/budget"
)

// Replies collects a session's replies, as lines of text or in RESP.
type Replies struct {
	// Terminal is set when a person reads them, and one may span lines.
	Terminal bool
	// Queuing is set by a session between MULTI and EXEC, when it must be given every command.
	Queuing bool
	// Queued is the room for commands that the session keeps for later, and Results that for what it
	// has read and not yet replied with.
	Queued, Results budget.Claim

	room     budget.Claim // for buf
	w        io.Writer
	err      error // of w
	resp     bool  // replies are in RESP, and not lines of text
	resp3    bool  // they are in version 3 of RESP
	nested   bool  // a reply is being gathered as text, to be part of another
	buf      []byte
	failures int
	quit     bool

	clock requestClock
}

// begin starts a reply. In RESP, its first byte gives its kind.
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

// Array replies with n replies, which reply gives in turn. As text they are on one line, with blanks
// between, and each is in quotes if it has a blank.
func (r *Replies) Array(n int, reply func(i int)) { r.aggregate('*', n, n, reply) }

// Map replies with n pairs, for each of which pair gives two replies.
func (r *Replies) Map(n int, pair func(i int)) {
	if r.resp3 {
		r.aggregate('%', n, n, pair)
	} else {
		r.aggregate('*', 2*n, n, pair)
	}
}

// aggregate replies with an array or a map whose header gives length, by so many calls of reply.
func (r *Replies) aggregate(kind byte, length, calls int, reply func(i int)) {
	if r.resp {
		r.number(kind, int64(length))
		for i := range calls {
			reply(i)
			r.Spill()
		}
		return
	}
	start := len(r.buf)
	r.nested = true
	for i := range calls {
		reply(i)
	}
	r.nested = false
	lines := string(r.buf[start:])
	r.buf = r.buf[:start]
	var items [][]byte
	for line := range strings.Lines(lines) {
		items = append(items, []byte(strings.TrimSuffix(line, "\n")))
	}
	r.Values(items)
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

// nilText is a missing value, as text.
const nilText = "(nil)"

func (r *Replies) value(data []byte, inList bool) {
	switch {
	case r.resp3 && data == nil:
		r.buf = append(r.buf, "_\r\n"...)
	case r.resp && data == nil:
		r.number('$', -1)
	case r.resp:
		r.number('$', int64(len(data)))
		r.appendData(data)
		r.end()
	case data == nil:
		r.buf = append(r.buf, nilText...)
	case needsNoQuotes(data) && (!inList || !bytes.ContainsRune(data, ' ')):
		r.appendData(data)
	default:
		r.appendQuoted(data)
	}
}

// appendData sends a large value from where it is, so that it is not in memory twice.
func (r *Replies) appendData(data []byte) {
	if len(data) <= maxUnsent || r.w == nil {
		r.buf = append(r.buf, data...)
		return
	}
	r.clock.pauseFor(func() {
		if r.write() == nil {
			_, r.err = r.w.Write(data)
		}
	})
}

// appendQuoted quotes a value piece by piece, so that a large one is not in memory twice.
func (r *Replies) appendQuoted(data []byte) {
	r.buf = append(r.buf, '"')
	for len(data) > 0 {
		n := min(len(data), maxUnsent/4)
		limit := min(len(data), n+utf8.UTFMax)
		for n < limit && !utf8.RuneStart(data[n]) { // a piece must not end inside a character
			n++
		}
		quoted := strconv.Quote(string(data[:n]))
		r.buf = append(r.buf, quoted[1:len(quoted)-1]...)
		data = data[n:]
		r.Spill()
	}
	r.buf = append(r.buf, '"')
}

// needsNoQuotes reports whether a value, shown as it is, cannot be taken for anything else.
func needsNoQuotes(data []byte) bool {
	if len(data) == 0 || data[0] == ' ' || data[len(data)-1] == ' ' {
		return false
	}
	looksLikeAReply := data[0] == '"' || string(data) == nilText || bytes.HasPrefix(data, []byte("ERR "))
	if looksLikeAReply {
		return false
	}
	isUnprintable := func(r rune) bool { return !strconv.IsPrint(r) }
	return utf8.Valid(data) && !bytes.ContainsFunc(data, isUnprintable)
}

// Error replies with an error, whose text starts with its code and a colon.
func (r *Replies) Error(err error) { r.RedisError("ERR " + err.Error()) }

// RedisError replies with an error that begins with a word of Redis's, such as EXECABORT.
func (r *Replies) RedisError(text string) {
	r.failures++
	r.begin('-')
	r.buf = append(r.buf, oneLine.Replace(text)...)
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
	if len(r.buf) > maxUnsent && r.w != nil && !r.nested {
		r.clock.pauseFor(func() { _ = r.write() })
	}
}

// Broken reports whether replies can no longer be sent.
func (r *Replies) Broken() bool { return r.err != nil }

// Send sends the replies so far, without waiting for those of the commands that follow.
func (r *Replies) Send() {
	if r.w != nil {
		_ = r.write() // a failure shows once the handler has returned
	}
}

// write sends the replies so far. After a failure it drops them, and returns that failure again.
func (r *Replies) write() error {
	if len(r.buf) > 0 && r.err == nil {
		r.room.Set(cap(r.buf))
		_, r.err = r.w.Write(r.buf)
	}
	r.buf = r.buf[:0]
	if cap(r.buf) > keptReplies || !r.room.Roomy() {
		r.shrink()
	}
	return r.err
}

// keptReplies is the largest buffer that is kept from one write to the next.
const keptReplies = 4 * maxUnsent

// shrink frees an empty buffer, unless it is small.
func (r *Replies) shrink() {
	if cap(r.buf) > firstBuffer {
		r.buf = nil
		r.room.Set(0)
	}
}
