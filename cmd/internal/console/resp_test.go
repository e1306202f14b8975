package console

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func answerOnPort(t *testing.T, in io.Reader) string {
	t.Helper()
	var out bytes.Buffer
	lines := &lineReader{in: in}
	acceptAll := func([]Word, bool) error { return nil }
	talk := conversation{lines: lines, session: &parrot{}, out: &Replies{w: &out}, checkLine: acceptAll}
	require.NoError(t, talk.run(t.Context()))
	require.LessOrEqual(t, len(lines.buf), MaxLine+1)
	return out.String()
}

func TestRESPAndLinesShareAPort(t *testing.T) {
	const syntax = "-ERR syntax: this is not a RESP array of bulk strings\r\n"
	const limit = "-ERR limit: a command has at most 1048576 bytes\r\n"
	const wordLimit = "-ERR limit: a command has at most 65536 words\r\n"
	const ler = "*2\r\n$3\r\nLER\r\n$1\r\n1\r\n"
	full := "$600000\r\n" + strings.Repeat("x", 600_000) + "\r\n"
	for input, want := range map[string]string{
		ler + ler:                            "+[LER 1]\r\n+[LER 1]\r\n",
		"A\n" + ler + "B\r\n":                "[A]\n+[LER 1]\r\n+[B]\r\n",
		"*0\r\n*2\r\n$0\r\n\r\n$2\r\n #\r\n": "+[  #]\r\n",
		"*** title\n":                        "[*** title]\n",
		"PING\r\nA\r\n":                      "[PING]\n[A]\n",
		"PING\n":                             "[PING]\n",
		ler + ler[:len(ler)-1]:               "+[LER 1]\r\n",
		ler + "*-1\r\n" + ler:                "+[LER 1]\r\n" + syntax,
		"*1\r\n:1\r\n":                       syntax,
		"*1\r\n$\r\n":                        syntax,
		"*1\r\n$1\r\nab\r\n":                 syntax,
		"*1\r\n$00000000000001\r\na\r\n":     syntax,
		"*65537\r\n" + strings.Repeat("$0\r\n\r\n", 65537) + ler: wordLimit + "+[LER 1]\r\n",
		"*1\r\n$9999999999\r\n" + ler:                            limit,
		"*3\r\n" + full + full + full + ler:                      limit + "+[LER 1]\r\n",
		"*3\r\n" + full + full + ler:                             limit + syntax,
	} {
		assert.Equal(t, want, answerOnPort(t, strings.NewReader(input)), "%.60q", input)
	}
	benchmark := strings.NewReader("PING\r\nPING\r\n")
	assert.Equal(t, "+[PING]\r\n+[PING]\r\n", answerOnPort(t, benchmark), "as redis-benchmark sends it")
	person := io.MultiReader(strings.NewReader("PING\r\n"), strings.NewReader("A\r\n"))
	assert.Equal(t, "+[PING]\r\n[A]\n", answerOnPort(t, person), "as a person does")
	assert.Equal(t, "[*1]\n[$1]\n[A]\n", answer(t, strings.NewReader("*1\r\n$1\r\nA\r\n")), "a script has no RESP")
}

// However the input is cut into reads, the same commands come out.
func FuzzRESP(f *testing.F) {
	f.Add([]byte("*2\r\n$3\r\nLER\r\n$1\r\n1\r\nA\n*1\r\n$0\r\n\r\n*1\r\n$"))
	f.Fuzz(func(t *testing.T, data []byte) {
		input := append([]byte("*0\r\n"), data...)
		atOnce := answerOnPort(t, bytes.NewReader(input))
		require.Equal(t, atOnce, answerOnPort(t, iotest.OneByteReader(bytes.NewReader(input))))
	})
}
