package statetransfer

import (
	"hash/crc32"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A reception is the joiner's side of a transfer.
type reception struct {
	donor       view.Member
	at          *totalorder.Checkpoint // nil until the donor has begun
	chunks      int
	bytes, size int64
	checksum    uint32
}

func (l *layer) donor() view.Member {
	return slices.MinFunc(l.view.Members, func(a, b view.Member) int { return a.Addr.Compare(b.Addr) })
}

func (l *layer) request(donor view.Member) {
	l.attempts++
	l.receiving = &reception{donor: donor}
	l.port.Log().Debug("asking for the state", "donor", donor.Name)
	l.send(donor.ID, kindRequest, l.attempts, stack.Message{})
}

func (l *layer) onBegin(msg stack.Message) {
	b, err := codec.Decode[beginning](msg)
	if err != nil || l.receiving.at != nil {
		l.retry()
		return
	}
	l.receiving.at, l.receiving.size = &b.At, b.Size
}

func (l *layer) retry() {
	l.port.Log().Warn("the snapshot arrived damaged; asking again", "donor", l.receiving.donor.Name)
	l.request(l.receiving.donor) // the same one, whose next snapshot cannot be behind this one
}

func (l *layer) onChunk(msg stack.Message, last bool) {
	r := l.receiving
	checksum, ok := msg.Pop()
	data := msg.Bytes()
	r.checksum = crc32.Update(r.checksum, castagnoli, data)
	if !ok || r.at == nil || checksum != uint64(r.checksum) {
		l.retry()
		return
	}
	r.chunks++
	r.bytes += int64(len(data))
	stack.Up(l.port, view.Transfer{From: r.donor.Name, Bytes: r.bytes, Total: r.size, Done: last})
	stack.Up(l.port, totalorder.Restore{Position: r.at.Position, Data: data, First: r.chunks == 1, Last: last})
	if !last {
		stack.Down(l.port, totalorder.Restoring{Position: r.at.Position, Bytes: r.bytes})
		l.send(r.donor.ID, kindCredit, l.attempts, stack.Message{})
		return
	}
	l.port.Log().Debug("restored", "donor", r.donor.Name, "bytes", r.bytes, "position", r.at.Position)
	l.receiving = nil
	l.send(r.donor.ID, kindDone, l.attempts, stack.Message{})
	stack.EchoUp(l.port, totalorder.Restored{At: *r.at})
}
