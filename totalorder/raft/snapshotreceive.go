package raft

import (
	"cmp"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxAheadOfChunk is how many bytes may come from a source until the next chunk is complete: appends, and
// chunks that were asked for twice.
const maxAheadOfChunk = appendBytes + chunksInFlight*layers.MaxChunk

// A snapshotReceiver copies another server's stored snapshot to this server's disk. It asks for a few
// chunks at a time, and for the next as each is written. Raft hears of the snapshot once it is synced.
type snapshotReceiver struct {
	*environment
	store     *store
	cluster   *cluster
	network   *network
	node      *node
	election  *election
	compactor *compactor

	current *snapshotCopy // nil unless one is under way
}

type snapshotCopy struct {
	source    serverID
	offered   snapshot // with the source's file
	own       snapshot // with the file here, and the chunks that have arrived
	asked     uint64   // chunks
	written   uint64
	idleTicks int // for which it has waited for a chunk, with no sign that one is coming
	arriving  int // bytes that have been slow to come in since the last chunk
}

func (r *snapshotReceiver) isCopying() bool { return r.current != nil }

// readOffer returns the snapshot in an offer, or nil if that is not valid in this term.
func (r *snapshotReceiver) readOffer(msg stack.Message) *snapshot {
	term, ok := msg.Pop()
	offered, err := codec.Decode[snapshot](msg)
	if !ok || err != nil || !offered.Config.valid() {
		return nil
	}
	if term != r.store.hard.term || offered.At.Term > term || r.node.isLeader() {
		return nil
	}
	return &offered
}

// needs reports whether a snapshot would bring this server further, or shorten its log.
func (r *snapshotReceiver) needs(s *snapshot) bool {
	return s.At.Index > r.store.hard.commit || r.shortensLog(s)
}

// shortensLog reports whether the server needs a snapshot though it has those entries. Outside the view
// it has no application to take a snapshot of, and so no other way to shorten a full log.
func (r *snapshotReceiver) shortensLog(s *snapshot) bool {
	isWithinLog := r.store.snapshotIndex() < s.At.Index && s.At.Index <= r.node.applied
	return !r.self.admitted && r.store.isLogFull() && isWithinLog
}

// wouldStart reports whether an offer is worth a new copy, in place of any that is under way.
func (r *snapshotReceiver) wouldStart(from serverID, offered *snapshot) bool {
	if r.self.leaving || r.store.disk.health.isStalled() {
		return false
	}
	if !r.isCopying() {
		return true
	}
	// A slow source offers the same snapshot again while a chunk is still on its way.
	isSame := r.current.source == from && r.current.offered.File == offered.File
	return !isSame && r.current.idleTicks >= r.timeouts.CopyRetry
}

// expectsOffer reports whether the leader says that it is offering a later snapshot, and this server
// can use it, which it does only outside the view.
func (r *snapshotReceiver) expectsOffer() bool {
	own := r.cluster.config.find(r.self.server)
	if own == nil || own.inView() {
		return false
	}
	h := r.cluster.peers.helloOf(r.node.leader)
	return h != nil && h.OfferedSnapshot > r.store.snapshotIndex() && !h.DiskStalled
}

func (r *snapshotReceiver) start(from serverID, offered *snapshot) {
	r.current = &snapshotCopy{source: from, offered: *offered, own: snapshot{checkpoint: offered.checkpoint}}
	if !offered.hasFile() {
		r.finish()
		return
	}
	r.current.own.File = r.store.disk.newFile()
	r.askAhead()
}

func (r *snapshotReceiver) askAhead() {
	c := r.current
	for c.asked < min(c.offered.Chunks, c.written+chunksInFlight) {
		r.network.send(c.source, kindChunkRequest, codec.Header(c.offered.File, c.asked))
		c.asked++
	}
}

// expects reports whether a chunk is the next of the copy.
func (c *snapshotCopy) expects(from serverID, file, index uint64) bool {
	isOfThisCopy := from == c.source && file == c.offered.File
	return isOfThisCopy && index == c.own.Chunks && index < c.asked
}

func (r *snapshotReceiver) onChunk(from *peer, msg stack.Message) {
	c := r.current
	var file, index uint64
	if c == nil || !codec.Pop(&msg, &file, &index) || !c.expects(from.id, file, index) {
		return
	}
	isLast := index+1 == c.offered.Chunks
	hasRightSize := msg.Len() == layers.MaxChunk || isLast && msg.Len() < layers.MaxChunk
	if !hasRightSize {
		return
	}
	c.idleTicks = 0
	c.arriving = 0
	from.respondedAt = r.now
	r.election.noteHeard(from.id) // a leader's heartbeats wait behind its chunks
	stack.Up(r.port, view.Transfer{
		From:  from.addr.String(),
		Bytes: c.own.Bytes + int64(msg.Len()),
		Total: c.offered.Bytes,
		Done:  isLast,
	})
	r.store.disk.writeChunk(&c.own, msg.Bytes(), isLast, func() { r.onWritten(c, isLast) })
}

// onArriving keeps the copy waiting while a slow link is busy. Asking again would only add to the queue.
// Other traffic must not hide for ever that a request was lost, so there is a limit.
func (r *snapshotReceiver) onArriving(a layers.Arriving) {
	c := r.current
	if c == nil || r.cluster.addrOf(c.source) != a.Peer || c.arriving > maxAheadOfChunk {
		return
	}
	c.arriving += a.Bytes
	c.idleTicks = 0
}

func (r *snapshotReceiver) onWritten(c *snapshotCopy, isLast bool) {
	if c != r.current {
		return
	}
	c.written++
	switch {
	case !isLast:
		r.askAhead()
	case c.own.Checksum != c.offered.Checksum:
		r.port.Log().Warn("the snapshot arrived damaged; waiting for another")
		r.abandon()
	default:
		r.finish()
	}
}

// finish uses a copy that is whole and synced.
func (r *snapshotReceiver) finish() {
	r.node.drive()
	if r.shortensLog(&r.current.own) {
		copied := r.take()
		r.port.Log().Debug("compacting with a copied snapshot",
			"index", copied.At.Index, "event", logevent.RaftCompactingWithCopy)
		r.store.compact(copied)
		r.compactor.trim()
		return
	}
	if !r.node.isLeader() {
		r.showToRaft()
	}
	r.abandon() // unless Raft has had it taken
}

// showToRaft shows Raft the snapshot as one from the current leader. Any leader since the offer has all
// that it holds. If Raft has a use for it, the node's observer takes the copy before this returns.
func (r *snapshotReceiver) showToRaft() {
	leader := r.node.leader
	r.node.showSnapshot(cmp.Or(leader, r.current.source), &r.current.own.checkpoint)
	if leader == 0 {
		r.node.forgetLeader() // Raft has taken the source for one
	}
	r.node.drive()
}

// take ends a finished copy, and leaves its file to the caller.
func (r *snapshotReceiver) take() snapshot {
	copied := r.current.own
	r.current = nil
	return copied
}

func (r *snapshotReceiver) abandon() {
	if !r.isCopying() {
		return
	}
	r.store.disk.removeFile(r.current.own.File)
	stack.Up(r.port, view.Transfer{Done: true})
	r.current = nil
	r.tasks.review.Schedule()
}

func (r *snapshotReceiver) abandonIfFrom(source serverID) {
	if r.isCopying() && r.current.source == source {
		r.abandon()
	}
}

// tick asks again for chunks that have not come, and in the end gives the copy up.
func (r *snapshotReceiver) tick() {
	c := r.current
	if c == nil {
		return
	}
	r.renewLoan()
	waitsForSource := c.written == c.own.Chunks
	if !waitsForSource {
		return
	}
	c.idleTicks++
	if c.idleTicks >= r.timeouts.Copy {
		r.port.Log().Debug("gave up a copy")
		r.abandon()
	} else if c.idleTicks%r.timeouts.CopyRetry == 0 {
		c.asked = c.own.Chunks
		r.askAhead()
	}
}

// renewLoan tells the source that the copy goes on, by asking for the chunk after the last. On a slow
// link or disk, the real requests are too far apart to show that.
func (r *snapshotReceiver) renewLoan() {
	c := r.current
	goesOn := c.idleTicks < r.timeouts.CopyRetry && !r.store.disk.health.isStalled()
	if goesOn && r.cluster.latestConfig().level() >= level.LoanRenewal {
		r.network.send(c.source, kindChunkRequest, codec.Header(c.offered.File, c.offered.Chunks))
	}
}
