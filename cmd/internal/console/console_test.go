package console

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

// parrot answers each command, late, with its words.
type parrot struct {
	pending []string
	batches int
}

func (p *parrot) Handle(_ context.Context, words []Word, out *Replies) {
	if words[0].Is("QUIT") {
		out.Quit()
	}
	p.pending = append(p.pending, fmt.Sprintf("%s", words))
}

func (*parrot) Close() {}

func (*parrot) Shrink(*Replies) {}

func (*parrot) Dialect() Dialect { return Dialect{} }

func (p *parrot) Flush(_ context.Context, out *Replies) {
	for _, line := range p.pending {
		out.Text(line)
	}
	p.batches += min(len(p.pending), 1)
	p.pending = nil
}

func answer(t *testing.T, in io.Reader) string {
	t.Helper()
	var out bytes.Buffer
	_, err := Run(t.Context(), in, &out, &parrot{})
	require.NoError(t, err)
	return out.String()
}

func TestScriptsReadTheSameHoweverTheyWereSaved(t *testing.T) {
	const clean, want = "# olá\nLER 1\n\nESCREVER 2 é\n", "[LER 1]\n[ESCREVER 2 é]\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		s, err := unicode.UTF16(order, bom).NewEncoder().String(crlf)
		require.NoError(t, err)
		return s
	}
	for name, script := range map[string]string{
		"clean":             clean,
		"CRLF":              crlf,
		"CR":                strings.ReplaceAll(clean, "\n", "\r"),
		"no last newline":   strings.TrimSuffix(clean, "\n"),
		"BOM":               "\ufeff" + crlf,
		"two files joined":  "\ufeffLER 1\r\n\ufeffESCREVER 2 é\r\n\x1a",
		"odd blanks":        "  LER\t1  # why\n \t\nESCREVER\u00a02   é \n",
		"UTF-16LE":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE, no mark": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE, no mark": utf16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		assert.Equal(t, want, answer(t, strings.NewReader(script)), name)
		assert.Equal(t, want, answer(t, iotest.OneByteReader(strings.NewReader(script))), name+", byte by byte")
	}
}

func TestALineOverTheLimitIsRefusedWithoutBeingStored(t *testing.T) {
	const refusal = "ERR limit: the line is longer than 1048576 bytes, and was skipped\n"
	longest := "A" + strings.Repeat(" ", MaxLine-2) + "B"
	assert.Equal(t, "[A B]\n[C]\n", answer(t, strings.NewReader(longest+"\nC\n")))
	assert.Equal(t, "[C]\n"+refusal+"[D]\n", answer(t, strings.NewReader("C\n"+longest+"B\nD\n")))
	assert.Equal(t, refusal, answer(t, strings.NewReader(longest+"B")))

	lines := &lineReader{in: strings.NewReader(strings.Repeat("x", 20*MaxLine))}
	for lines.fill(t.Context()) == nil {
		_, _, _ = lines.next()
		require.LessOrEqual(t, len(lines.buf), MaxLine+1)
	}
}

func TestALineCutShortByAnErrorIsNotRun(t *testing.T) {
	var out bytes.Buffer
	reset := errors.New("connection reset")
	_, err := Run(t.Context(), io.MultiReader(strings.NewReader("A 1\nB 12"), iotest.ErrReader(reset)), &out, &parrot{})
	require.ErrorIs(t, err, reset)
	assert.Equal(t, "[A 1]\n", out.String())
}

func TestLinesThatArriveTogetherAreOneBatchAndQuitEndsIt(t *testing.T) {
	var out bytes.Buffer
	p := &parrot{}
	outcome, err := Run(t.Context(), strings.NewReader("AA\nB\nquit\nC\n"), &out, p)
	require.NoError(t, err)
	assert.Equal(t, Outcome{Quit: true}, outcome)
	assert.Equal(t, "[AA]\n[B]\n[quit]\n", out.String())
	assert.Equal(t, 1, p.batches)
}

func TestNumbersAreDecimal(t *testing.T) {
	for text, want := range map[string]int64{"007": 7, "010": 10, "+5": 5, "-9223372036854775808": -1 << 63} {
		got, err := Word(text).Int()
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	refused := map[string]string{
		"0x10":                "syntax",
		"1_000":               "syntax",
		"1,5":                 "syntax",
		"1e3":                 "syntax",
		"9223372036854775808": "range",
	}
	for text, code := range refused {
		_, err := Word(text).Int()
		assert.ErrorContains(t, err, code+": \""+text)
	}
	assert.Equal(t, `"\x1b[2J"`, Word("\x1b[2J").Quoted())
}

func TestCompletion(t *testing.T) {
	verbs := []string{"STATUS", "STACK", "LER"}
	for typed, want := range map[string]string{
		"l": "LER ", "s": "STA", "stat": "STATUS ", "@b le": "@b LER ", "x": "x", "LER s": "LER s",
	} {
		assert.Equal(t, want, complete(typed, verbs))
	}
}

// However the input is cut into reads, the same commands come out.
func FuzzLines(f *testing.F) {
	f.Add([]byte("LER 1\r\n\xef\xbb\xbf#x\nA\u00a0B"))
	f.Add([]byte("\xff\xfeL\x00\n\x00\x00\xd8"))
	f.Fuzz(func(t *testing.T, script []byte) {
		require.Equal(t, answer(t, bytes.NewReader(script)), answer(t, iotest.OneByteReader(bytes.NewReader(script))))
	})
}
