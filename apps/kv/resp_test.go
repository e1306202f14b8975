package kv

import (
	"bufio"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/clientport"
)

func TestACASIsSentWithTheOldValueFirst(t *testing.T) {
	words := appendWords(nil, &Op{Kind: OpCAS, Key: []byte("k"), Old: []byte("old"), Value: []byte("")})
	command := clientport.AppendCommand(nil, words)
	assert.Equal(t, "*4\r\n$3\r\nCAS\r\n$1\r\nk\r\n$3\r\nold\r\n$0\r\n\r\n", string(command))
}

func TestReplies(t *testing.T) {
	for _, c := range []struct {
		reply string
		want  Result
		err   error
	}{
		{reply: "+OK\r\n"},
		{reply: ":0\r\n"},
		{reply: ":1\r\n", want: Result{OK: true}},
		{reply: "$-1\r\n"},
		{reply: "$2\r\nhi\r\n", want: Result{Value: []byte("hi"), OK: true}},
		{reply: "$5\r\nhi", err: io.ErrUnexpectedEOF},
		{reply: "$-2\r\n", err: errNotRESP},
		{reply: "HTTP/1.1 400 Bad Request\r\n", err: errNotRESP},
	} {
		got, err := readReply(bufio.NewReader(strings.NewReader(c.reply)))
		assert.ErrorIs(t, err, c.err, "%q", c.reply)
		assert.Equal(t, c.want, got, "%q", c.reply)
	}
}
