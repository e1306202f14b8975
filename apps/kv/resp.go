package kv

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strconv"

	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/view"
)

// A client talks to kvserver in RESP, the protocol of Redis. A command is a list of words.
var (
	verbs = [...][]byte{
		OpGet: []byte("GET"),
		OpSet: []byte("SET"),
		OpDel: []byte("DEL"),
		OpCAS: []byte("CAS"),
	}
	pingCommand      = [][]byte{[]byte("PING")}
	placementCommand = [][]byte{[]byte("PLACEMENT")}
)

var (
	errNotRESP     = errors.New("what it says is not a kvserver's reply")
	errNotKVServer = errors.New("it is no kvserver")
)

// maxWords is the length of the longest command, a CAS.
const maxWords = 4

// appendWords appends the words of the command for an operation.
func appendWords(words [][]byte, op *Op) [][]byte {
	words = append(words, verbs[op.Kind], op.Key)
	if op.Kind == OpCAS {
		words = append(words, op.Old)
	}
	if op.Kind == OpSet || op.Kind == OpCAS {
		words = append(words, op.Value)
	}
	return words
}

// readReply reads the reply to one command. A command that has failed has its error in the
// result. The error that is returned beside it ends the connection.
func readReply(in *bufio.Reader) (Result, error) {
	line, err := in.ReadSlice('\n')
	if err != nil {
		return Result{}, err
	}
	text := bytes.TrimRight(line[1:], "\r\n")
	switch line[0] {
	case '+':
		return Result{}, nil
	case '-':
		return Result{Err: clientport.ReplyError(text)}, nil
	case ':':
		return Result{OK: string(text) != "0"}, nil
	case '$':
		return readValue(in, text)
	case 'E': // a refusal, from before the server knew which protocol the client speaks
		return Result{}, clientport.ReplyError(bytes.TrimRight(line, "\r\n"))
	default:
		return Result{}, errNotRESP
	}
}

// readValue reads a value, given the text of its length. A length of -1 says that there is none.
func readValue(in *bufio.Reader, length []byte) (Result, error) {
	size, err := strconv.Atoi(string(length))
	if err != nil || size < -1 || size > MaxValue {
		return Result{}, errNotRESP
	}
	if size == -1 {
		return Result{}, nil
	}
	buf := make([]byte, size+len("\r\n"))
	_, err = io.ReadFull(in, buf)
	if err != nil {
		return Result{}, err
	}
	return Result{Value: buf[:size], OK: true}, nil
}

// parsePlacement reads the reply to placementCommand.
func parsePlacement(reply Result) (Placement, error) {
	if errors.Is(reply.Err, ErrSyntax) { // it does not know the command
		return Placement{}, errNotKVServer
	}
	if reply.Err != nil {
		return Placement{}, reply.Err
	}
	var p Placement
	err := json.Unmarshal(reply.Value, &p)
	tooLarge := len(p.Partitions) > shard.MaxPartitions || len(p.Servers)+len(p.Absent) > 2*view.MaxMembers
	if err != nil || tooLarge {
		return p, errNotKVServer
	}
	return p, nil
}
