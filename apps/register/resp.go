package register

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/view"
)

// A client talks to regserver in RESP, and not in lines of text. If a connection is cut in the middle
// of a command, the server drops half a RESP command, but would run half a line.
var (
	verbs = [...][]byte{
		OpRead:  []byte("READ"),
		OpWrite: []byte("WRITE"),
		OpAdd:   []byte("ADD"),
		OpCAS:   []byte("CAS"),
	}
	statusCommand = [][]byte{[]byte("STATUS")}
)

// maxReply bounds a reply. Each reply that the client asks for is one line.
const maxReply = 64 << 10

var errNotRegserver = errors.New("what it says is not a regserver's reply")

func hasNoCommand(op Op) bool { return op.Kind > OpCAS }

func appendCommand(buf []byte, op Op) []byte {
	var index, old, value [len("-9223372036854775808")]byte
	words := make([][]byte, 0, 4)
	words = append(words, verbs[op.Kind], strconv.AppendInt(index[:0], int64(op.Index), 10))
	if op.Kind == OpCAS {
		words = append(words, strconv.AppendInt(old[:0], op.Old, 10))
	}
	if op.Kind != OpRead {
		words = append(words, strconv.AppendInt(value[:0], op.Value, 10))
	}
	return clientport.AppendCommand(buf, words)
}

// A reply is a line of RESP, without its ending. It is valid until the next one is read.
type reply []byte

func readReply(in *bufio.Reader) (reply, error) {
	line, err := in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, errNotRegserver
	}
	if err != nil {
		return nil, err
	}
	return bytes.TrimRight(line, "\r\n"), nil
}

// refusal returns the error that the reply stands for, or nil. A server that does not know yet which
// protocol the client speaks leaves out the minus sign.
func (r reply) refusal() error {
	text := bytes.TrimPrefix(r, []byte("-"))
	if !bytes.HasPrefix(text, []byte("ERR ")) {
		return nil
	}
	return clientport.ReplyError(text)
}

// result reads the reply to an operation. The error that is returned beside it ends the connection.
func (r reply) result(op Op) (Result, error) {
	if err := r.refusal(); err != nil {
		if op.Kind == OpRead && errors.Is(err, ErrUnknown) { // a read has no effect to be in doubt about
			err = fmt.Errorf("%w: %s", ErrUnavailable, err.Error())
		}
		return Result{Err: err}, nil
	}
	switch {
	case op.Kind == OpRead, op.Kind == OpAdd:
		return r.numberAfter(":")
	case string(r) == "+OK":
		return Result{Value: op.Value, Swapped: op.Kind == OpCAS}, nil
	case op.Kind == OpCAS:
		return r.numberAfter("+FAIL ")
	default:
		return Result{}, errNotRegserver
	}
}

func (r reply) numberAfter(prefix string) (Result, error) {
	digits, hasPrefix := bytes.CutPrefix(r, []byte(prefix))
	value, err := strconv.ParseInt(string(digits), 10, 64)
	if !hasPrefix || err != nil {
		return Result{}, errNotRegserver
	}
	return Result{Value: value}, nil
}

// A fitness is how much of a client's work a server can do. More is better.
type fitness uint8

const (
	joining    fitness = iota // it would keep every call waiting
	notServing                // it is blocked or in a minority, where some modes still answer reads
	backup                    // it serves, but only the master takes writes
	fullyFit
)

// fitness reads the reply to STATUS.
func (r reply) fitness() (fitness, error) {
	fields := map[string]string{}
	for pair := range strings.FieldsSeq(string(r)) {
		key, value, _ := strings.Cut(pair, "=")
		fields[key] = value
	}
	name := fields["+name"]
	if name == "" || fields["registers"] == "" {
		return 0, errNotRegserver
	}
	hasMaster := fields["mode"] == "primary" || fields["mode"] == "lazy"
	leads := fields["leader"] == name || name == "-" && fields["leader"] == "%2D"
	switch {
	case fields["state"] == view.Joining.String():
		return joining, nil
	case fields["state"] != view.Serving.String():
		return notServing, nil
	case hasMaster && !leads:
		return backup, nil
	default:
		return fullyFit, nil
	}
}
