package partition

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The kinds of message, which are numbered after [layers.Passing], and what follows each.
const (
	kindStates      = iota + 1 // whether the sender is leaving, and partitions with its state for each
	kindCopyRequest            // a partition and a ticket
	kindCopyResult             // the same partition and ticket, and whether the copy has succeeded
)

// appendState appends one entry of a states message.
func appendState(buf []byte, p *part) []byte {
	buf = binary.AppendUvarint(buf, uint64(p.number))
	return append(buf, byte(p.mine))
}

func sendStates(port *stack.Port, to view.ID, leaving bool, states []byte) {
	msg := stack.NewMessage(states)
	codec.Push(&msg, kindStates, codec.Flag(leaving))
	stack.Down(port, layers.Send{To: to, Msg: msg})
}

// readStates calls each for the entries of a states message, and returns whether its sender is leaving.
func readStates(msg stack.Message, partitions int, each func(number int, state shard.State)) (leaving bool) {
	flag, _ := msg.Pop()
	in := codec.Reader{Rest: msg.Bytes()}
	for in.More() {
		number := in.Int(partitions)
		state := shard.State(in.Uvarint(uint64(shard.Draining)))
		if !in.Bad {
			each(number, state)
		}
	}
	return flag == 1
}
