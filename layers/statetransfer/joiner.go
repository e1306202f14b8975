package statetransfer

import (
	"hash/crc32"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A joiner is the role that receives a snapshot.
type joiner struct {
	port     *stack.Port
	attempt  uint64    // the number of the latest attempt
	transfer *transfer // nil unless this process waits for its state
}

// A transfer is the joiner's side of one attempt.
type transfer struct {
	donor view.Member
	at    *totalorder.Checkpoint // nil until the donor has begun
	size  int64                  // as the donor has announced it

	// These describe what has arrived.
	chunks   int
	bytes    int64
	checksum uint32
}

// chooseDonor returns the member with the lowest address and port.
func chooseDonor(v view.View) view.Member {
	return slices.MinFunc(v.Members, func(a, b view.Member) int { return a.Addr.Compare(b.Addr) })
}

// request starts a new attempt.
func (j *joiner) request(donor view.Member) {
	j.attempt++
	j.transfer = &transfer{donor: donor}
	j.port.Log().Debug("asking for the state", "donor", donor.Name, "event", logevent.TransferAsking)
	send(j.port, donor.ID, kindRequest, j.attempt, stack.Message{})
}

// retry asks the same donor again, since its next snapshot cannot be behind this one.
func (j *joiner) retry() {
	j.port.Log().Warn("the snapshot arrived damaged; asking again",
		"donor", j.transfer.donor.Name, "event", logevent.TransferDamaged)
	j.request(j.transfer.donor)
}

func (j *joiner) abandon() { j.transfer = nil }

func (j *joiner) onView(v view.View) {
	if j.transfer != nil && !v.IsMember(j.transfer.donor.ID) {
		j.port.Log().Info("the donor has gone; asking another",
			"donor", j.transfer.donor.Name, "event", logevent.TransferDonorLost)
		j.request(chooseDonor(v))
	}
}

// expects reports whether a message belongs to the attempt under way.
func (j *joiner) expects(from view.ID, attempt uint64) bool {
	return j.transfer != nil && from == j.transfer.donor.ID && attempt == j.attempt
}

func (j *joiner) onBegin(msg stack.Message) {
	b, err := codec.Decode[beginning](msg)
	if err != nil || j.transfer.at != nil {
		j.retry()
		return
	}
	j.transfer.at = &b.At
	j.transfer.size = b.Size
}

func (j *joiner) onChunk(msg stack.Message, last bool) {
	t := j.transfer
	checksum, ok := msg.Pop()
	data := msg.Bytes()
	t.checksum = crc32.Update(t.checksum, castagnoli, data)
	if !ok || t.at == nil || checksum != uint64(t.checksum) {
		j.retry()
		return
	}
	t.chunks++
	t.bytes += int64(len(data))
	stack.Up(j.port, view.Transfer{From: t.donor.Name, Bytes: t.bytes, Total: t.size, Done: last})
	stack.Up(j.port, totalorder.Restore{Position: t.at.Position, Data: data, First: t.chunks == 1, Last: last})
	if !last {
		stack.Down(j.port, totalorder.Restoring{Position: t.at.Position, Bytes: t.bytes})
		send(j.port, t.donor.ID, kindCredit, j.attempt, stack.Message{})
		return
	}
	j.port.Log().Debug("restored",
		"donor", t.donor.Name, "bytes", t.bytes, "position", t.at.Position, "event", logevent.TransferRestored)
	j.transfer = nil
	send(j.port, t.donor.ID, kindDone, j.attempt, stack.Message{})
	// The echo reaches the order layer after the application has handled the last Restore.
	stack.EchoUp(j.port, totalorder.Restored{At: *t.at})
}
