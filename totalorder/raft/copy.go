package raft

import (
	"cmp"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxReads bounds the requests that wait for the disk's files.
const maxReads = chunksInFlight * view.MaxMembers

// copying is the receiver's side of a copy. It asks for a few chunks at a time,
// and for the next as each is written.
type copying struct {
	source  identity
	offered snapshot // File is the source's
	own     snapshot
	asked   uint64 // chunks
	written uint64
	idle    int // ticks
}

// lending is the source's side.
type lending struct {
	loans map[identity]loan
	// former is a snapshot that has been replaced while it was being copied. Its
	// file is dispensable once the new one is stored.
	former      snapshot
	dispensable bool
	// refusedUntil has the servers whose copies have been given up for being too slow.
	refusedUntil map[identity]int
}

func newLending() lending {
	return lending{loans: map[identity]loan{}, refusedUntil: map[identity]int{}}
}

func (n *lending) refuse(id identity, until int) {
	delete(n.loans, id)
	n.refusedUntil[id] = until
}

func (n *lending) refuses(id identity) bool {
	_, refused := n.refusedUntil[id]
	return refused
}

// mayReplace reports whether a new snapshot may take the place of s. Only one former is kept.
func (n *lending) mayReplace(s *snapshot) bool { return n.former.Chunks == 0 || !n.inUse(s.File) }

type loan struct {
	file, index uint64 // of the snapshot
	usedAt      int
}

func (n *lending) copied(by identity) uint64 { return n.loans[by].index }

func (n *lending) inUse(file uint64) bool {
	for _, loan := range n.loans {
		if loan.file == file {
			return true
		}
	}
	return false
}

// keep reports whether a snapshot that is being replaced has to stay for a while.
func (n *lending) keep(old snapshot) bool {
	if old.Chunks == 0 || n.former.Chunks != 0 || !n.inUse(old.File) {
		return false
	}
	n.former, n.dispensable = old, false
	return true
}

// owesSnapshot reports whether this server leads, and keeps offering its snapshot to s: because that is
// outside the view, and has said that its log is full. s may be nil.
func (l *layer) owesSnapshot(s *server) bool {
	if l.lead == nil || s == nil || s.Incarnation != 0 {
		return false
	}
	r := l.lead.reports[s.Identity]
	return r != nil && r.Full
}

func (l *layer) offer(to identity) {
	if l.lending.refuses(to) {
		return
	}
	s := &l.head.Snapshot
	l.lending.loans[to] = loan{s.File, s.At.Index, l.ticks}
	// Only a founder, whose application is still as new, can do without a file.
	if s.Chunks > 0 || s.Roster.votes(to) {
		msg := codec.Encode(s)
		msg.Push(l.marks.term)
		l.send(to, kindOffer, msg)
	}
}

func (l *layer) onOffer(from *peer, msg stack.Message) {
	term, ok := msg.Pop()
	s, err := codec.Decode[snapshot](msg)
	l.drive()
	if !ok || err != nil || !s.Roster.valid() || term != l.marks.term || s.At.Term > term || l.lead != nil {
		return
	}
	if s.At.Index <= l.marks.commit && !l.compacts(&s) {
		l.showSnapshot(from.identity, &s.ledger) // Raft answers that it has no need
		return
	}
	if l.leaving && l.admitted {
		l.renew(&s.Roster) // it could not see itself out of the view without the copy
	}
	if l.leaving || l.keepsCopy(from.identity, &s) || l.disk.stalled() {
		return
	}
	l.port.Log().Debug("copying a snapshot", "index", s.At.Index, "bytes", s.Bytes)
	l.abandonCopy()
	l.renew(&s.Roster) // it is going to skip views
	c := &copying{source: from.identity, offered: s, own: snapshot{ledger: s.ledger}}
	if l.copying = c; s.Chunks == 0 {
		l.finishCopy()
		return
	}
	c.own.File = l.newFile()
	l.want(c)
}

// keepsCopy reports whether a copy that is under way is worth more than a new offer. A slow source offers
// the same snapshot again while a chunk is still on its way.
func (l *layer) keepsCopy(from identity, offered *snapshot) bool {
	c := l.copying
	if c == nil {
		return false
	}
	isSame := c.source == from && c.offered.File == offered.File
	return isSame || c.idle < l.timeouts.CopyRetry
}

// compacts reports whether the process needs s to shorten its log, though it has
// those entries: outside the view, it has no application to take a snapshot of.
func (l *layer) compacts(s *snapshot) bool {
	return !l.admitted && l.logFull() && s.At.Index > l.head.Snapshot.At.Index && s.At.Index <= l.applied
}

func (l *layer) want(c *copying) {
	for ; c.asked < min(c.offered.Chunks, c.written+chunksInFlight); c.asked++ {
		l.send(c.source, kindWant, codec.Header(c.offered.File, c.asked))
	}
}

func (l *layer) onWant(from *peer, msg stack.Message) {
	var file, index uint64
	s := &l.head.Snapshot
	if !codec.Pop(&msg, &file, &index) || l.disk.chunks.Len() >= maxReads || l.roster.find(from.identity) == nil {
		return
	}
	if l.lending.refuses(from.identity) || !l.lends() {
		return
	}
	from.respondedAt = l.ticks
	if file != s.File {
		s = &l.lending.former
	}
	if file != s.File || index >= s.Chunks {
		return
	}
	l.lending.loans[from.identity] = loan{file, s.At.Index, l.ticks}
	l.readChunk(file, index, func(data []byte) {
		msg := stack.NewMessage(data)
		codec.Push(&msg, file, index)
		l.send(from.identity, kindChunk, msg)
	})
}

func (l *layer) onChunk(from *peer, msg stack.Message) {
	var file, index uint64
	c := l.copying
	if c == nil || !codec.Pop(&msg, &file, &index) || from.identity != c.source || file != c.offered.File || index != c.own.Chunks || index >= c.asked {
		return
	}
	last := index+1 == c.offered.Chunks
	if msg.Len() > layers.MaxChunk || msg.Len() < layers.MaxChunk && !last {
		return
	}
	c.idle, from.respondedAt = 0, l.ticks
	if from.identity == l.leader {
		l.silence = 0 // its heartbeats wait behind the chunks
	}
	stack.Up(l.port, view.Transfer{From: from.addr.String(), Bytes: c.own.Bytes + int64(msg.Len()), Total: c.offered.Bytes, Done: last})
	l.writeChunk(&c.own, msg.Bytes(), last, func() {
		switch c.written++; {
		case l.copying != c:
		case !last:
			l.want(c)
		case c.own.Checksum != c.offered.Checksum:
			l.port.Log().Warn("the snapshot arrived damaged; waiting for another")
			l.abandonCopy()
		default:
			l.finishCopy()
		}
	})
}

// finishCopy shows Raft the snapshot, as if the leader had just sent it. Any
// leader since the offer has all that it holds. If Raft has use for it, it asks
// for it to be stored, and installCopy runs.
func (l *layer) finishCopy() {
	l.drive()
	if c, leader := l.copying, l.leader; l.compacts(&c.own) {
		l.port.Log().Debug("compacting with a copied snapshot", "index", c.own.At.Index)
		l.copying = nil
		l.replaceSnapshot(c.own, layers.Span{First: wholeLog.First, Last: c.own.At.Index}, func() {})
		l.trimLog()
	} else if l.lead == nil {
		if l.showSnapshot(cmp.Or(leader, c.source), &c.own.ledger); leader == 0 {
			l.loseLeader()
		}
		l.drive()
	}
	l.abandonCopy()
}

// showSnapshot names this server in the configuration even if the snapshot is
// older than it, or Raft would ignore it.
func (l *layer) showSnapshot(from identity, g *ledger) {
	at, conf := g.At, g.Roster.confState()
	if g.Roster.find(l.identity) == nil {
		conf.Learners = append(conf.Learners, uint64(l.identity))
	}
	l.step(&pb.Message{
		Type: pb.MsgSnap.Enum(), From: new(uint64(from)), To: new(uint64(l.identity)), Term: new(l.marks.term),
		Snapshot: &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: &at.Index, Term: &at.Term, ConfState: conf}},
	})
}

func (l *layer) installCopy() {
	s := l.copying.own
	l.copying = nil
	l.port.Log().Debug("installing a copied snapshot", "index", s.At.Index)
	l.renew(&s.Roster)
	l.head.Identity, l.head.Group, l.head.Promise = l.identity, l.group, promise{}
	l.head.level = max(l.head.level, l.latestRoster().level(), s.Roster.level())
	l.log, l.applied, l.rosterAt, l.shelved = log{base: s.At}, s.At.Index, s.At, contents{}
	l.replaceSnapshot(s, wholeLog, l.nowDurable(s.Roster))
	l.adopt(s.Roster)
}

func (l *layer) abandonCopy() {
	if c := l.copying; c != nil {
		l.removeFile(c.own.File)
		stack.Up(l.port, view.Transfer{Done: true})
		l.copying = nil
		l.review.Schedule()
	}
}

func (l *layer) tickCopies() {
	if c := l.copying; c != nil && c.written == c.own.Chunks {
		if c.idle++; c.idle >= l.timeouts.Copy {
			l.port.Log().Debug("gave up a copy")
			l.abandonCopy()
		} else if c.idle%l.timeouts.CopyRetry == 0 {
			c.asked = c.own.Chunks
			l.want(c)
		}
	}
	l.endRefusals()
	n := &l.lending
	for _, s := range l.roster.Servers {
		switch {
		case l.lead == nil || s.Identity == l.identity || n.refuses(s.Identity):
		case l.ticks-n.loans[s.Identity].usedAt < l.timeouts.CopyRetry:
		case l.lead.followers[s.Identity].State == tracker.StateSnapshot:
			l.node.ReportSnapshot(uint64(s.Identity), etcd.SnapshotFailure) // so that it is offered one again
		case l.owesSnapshot(&s):
			l.offer(s.Identity)
		}
	}
	for id, loan := range n.loans {
		if l.ticks-loan.usedAt >= l.timeouts.Copy {
			delete(n.loans, id)
		}
	}
	if n.dispensable && !n.inUse(n.former.File) {
		l.removeFile(n.former.File)
		n.former, n.dispensable = snapshot{}, false
		l.deliverer.Schedule() // a snapshot may be due
	}
}
