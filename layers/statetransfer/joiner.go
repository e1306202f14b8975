package statetransfer

import (
	"hash/crc32"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A joiner is the role that receives a snapshot.
type joiner struct {
	port     *stack.Port
	attempt  uint64        // the number of the latest attempt
	transfer *transfer     // nil unless this process waits for its state
	members  []view.Member // of the view, by address and port

	// A donor whose application hangs never begins, so the joiner goes on to the next.
	beginTimer *stack.Timer
	patience   time.Duration
	doublings  int // of the patience, since a donor may only be slow
	// silentDonor had not begun when this process was last excluded. Under heavy writes a joiner's queue
	// fills, and has it excluded, before its patience runs out.
	silentDonor view.ID
}

// maxDoublings bounds the growth of a joiner's patience.
const maxDoublings = 6

func (j *joiner) attach(p *stack.Port) {
	j.port = p
	j.beginTimer = p.NewTimer(j.askNextDonor)
	j.setPatience(timeouts.Default)
}

func (j *joiner) setPatience(suspectAfter time.Duration) {
	t := timeouts.From(suspectAfter)
	j.patience = time.Duration(t.Snapshot) * t.Tick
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

// start asks the member with the lowest address and port, unless a silent donor is to be passed over.
func (j *joiner) start() {
	donor := j.memberAfter(j.silentDonor)
	j.silentDonor = 0
	j.doublings = 0
	j.request(donor)
	j.beginTimer.After(j.patience)
}

// memberAfter returns the next member by address. After the last, or one that is no member, comes the first.
func (j *joiner) memberAfter(id view.ID) view.Member {
	i := slices.IndexFunc(j.members, func(m view.Member) bool { return m.ID == id })
	return j.members[(i+1)%len(j.members)]
}

// askNextDonor gives up a donor that has not begun, unless there is no other member.
func (j *joiner) askNextDonor() {
	silent := j.transfer.donor
	next := j.memberAfter(silent.ID)
	if next.ID != silent.ID {
		j.port.Log().Warn("the donor's application has given no snapshot; asking another member",
			"donor", silent.Name, "next", next.Name)
		send(j.port, silent.ID, kindDone, j.attempt, stack.Message{})
		j.doublings = min(j.doublings+1, maxDoublings)
		j.request(next)
	}
	j.beginTimer.After(j.patience << j.doublings)
}

// request starts a new attempt.
func (j *joiner) request(donor view.Member) {
	j.attempt++
	j.transfer = &transfer{donor: donor}
	j.port.Log().Debug("asking for the state", "donor", donor.Name, "event", logevent.TransferAsking)
	send(j.port, donor.ID, kindRequest, j.attempt, stack.Message{})
}

// retry asks the same donor again, and waits for it without a timeout. Its next snapshot cannot be behind
// this one. Another member's could be, and the order layer has dropped the deliveries up to this one.
func (j *joiner) retry() {
	j.beginTimer.Stop()
	j.port.Log().Warn("the snapshot arrived damaged; asking again",
		"donor", j.transfer.donor.Name, "event", logevent.TransferDamaged)
	j.request(j.transfer.donor)
}

func (j *joiner) abandon() {
	if j.transfer != nil && j.transfer.at == nil {
		j.silentDonor = j.transfer.donor.ID
	}
	j.transfer = nil
	j.beginTimer.Stop()
}

func (j *joiner) onView(v view.View) {
	j.members = slices.Clone(v.Members)
	slices.SortFunc(j.members, func(a, b view.Member) int { return a.Addr.Compare(b.Addr) })
	if j.transfer != nil && !v.IsMember(j.transfer.donor.ID) {
		j.port.Log().Info("the donor has gone; asking another",
			"donor", j.transfer.donor.Name, "event", logevent.TransferDonorLost)
		j.start()
	}
}

// expects reports whether a message belongs to the attempt under way.
func (j *joiner) expects(from view.ID, attempt uint64) bool {
	return j.transfer != nil && from == j.transfer.donor.ID && attempt == j.attempt
}

func (j *joiner) onBegin(msg stack.Message) {
	j.beginTimer.Stop()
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
