package raft

import (
	"fmt"
	"io"
	stdlog "log"
	"slices"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/layers"
)

const (
	// A follower has so many appends, and bytes, on their way or waiting for its disk at most.
	// A slow disk takes seconds' worth of small appends in one sync.
	appendSize  = 256 << 10
	maxAppends  = 16 << 10
	appendBytes = 4 << 20
	// maxUnanswered bounds the messages whose answers wait for the disk.
	maxUnanswered = 4 * maxAppends
)

// quiet is Raft's logger. Its panics still stop the stack; the rest is told in
// this layer's own words.
type quiet struct{ *etcd.DefaultLogger }

func (quiet) Infof(string, ...any) {}

// resume goes on with the group of the stored head.
func (l *layer) resume() {
	s := &l.head.Snapshot
	l.identity, l.group, l.applied, l.roster, l.node = l.head.Identity, l.head.Group, s.At.Index, s.Roster, nil
	for l.rosterAt = s.At; l.applied < l.marks.commit; {
		l.apply(l.log.at(l.applied + 1))
	}
	l.durable = l.roster
	l.listPeers()
	l.reportVoters()
	l.startNode()
}

func (l *layer) startNode() {
	node, err := etcd.NewRawNode(&etcd.Config{
		ID: uint64(l.identity), Storage: storage{l}, Applied: l.applied, AsyncStorageWrites: true,
		HeartbeatTick: 1, ElectionTick: l.timeouts.Quorum,
		PreVote: true, CheckQuorum: true, StepDownOnRemoval: true, DisableProposalForwarding: true,
		MaxSizePerMsg: appendSize, MaxInflightMsgs: maxAppends, MaxInflightBytes: appendBytes,
		MaxCommittedSizePerReady: layers.MaxBacklog,
		Logger:                   quiet{&etcd.DefaultLogger{Logger: stdlog.New(io.Discard, "", 0)}},
	})
	if err != nil {
		l.port.Fail(fmt.Errorf("starting Raft: %w", err))
		return
	}
	l.node, l.lead = node, nil
	l.reporter.Advance(l.port.Now())
	l.election = election{campaigner: l.campaigner, lostAt: l.ticks}
	l.awaitTurn()
}

// stopNode leaves the process with no Raft, and in no view.
func (l *layer) stopNode() {
	l.renew(&l.roster)
	l.abandonCopy()
	l.node, l.lead, l.leader = nil, nil, 0
	l.campaigner.Stop()
}

func (l *layer) step(m *pb.Message) {
	_ = l.node.Step(m) // it refuses answers from servers that it does not know
	l.driver.Schedule()
}

// enterTerm makes this server a follower in a later term, without a leader.
func (l *layer) enterTerm(term uint64) {
	l.step(&pb.Message{Type: pb.MsgAppResp.Enum(), From: new(etcd.LocalAppendThread), Term: &term})
}

func (l *layer) onRaft(from *peer, m *pb.Message, match uint64) {
	m.From, m.To = new(uint64(from.identity)), new(uint64(l.identity))
	l.drive() // so that the log and the marks are Raft's
	last := l.log.last().Index
	switch kind := m.GetType(); {
	case l.disk.afterwards >= maxUnanswered:
		return
	case kind == pb.MsgApp && l.refusesAppends():
		return
	case kind == pb.MsgAppResp && !m.GetReject() && m.GetTerm() == l.marks.term && m.GetIndex() > last:
		return
	case l.provisional() && (kind == pb.MsgVote || kind == pb.MsgPreVote || kind == pb.MsgApp && m.GetIndex() == 0):
		return
	case kind == pb.MsgHeartbeat && m.GetTerm() >= l.marks.term && l.lacks(place{m.GetLogTerm(), max(match, m.GetCommit())}):
		// Raft would panic, and the leader never takes back what it has counted. A
		// higher term makes it step down, and its successor asks afresh.
		l.port.Log().Error("the disk has lost entries that it had synced; fetching them again", "place", l.disk.place)
		l.enterTerm(m.GetTerm() + 1)
		return
	case kind == pb.MsgPreVote && from.identity == l.leader:
		l.loseLeader()
	}
	l.step(m)
	if m.GetType() == pb.MsgHeartbeatResp || m.GetType() == pb.MsgAppResp {
		from.respondedAt = l.ticks
	}
	if m.GetType() == pb.MsgHeartbeat || m.GetType() == pb.MsgApp {
		l.drive()
		if from.identity == l.leader {
			l.silence = 0
		}
		if m.GetType() == pb.MsgHeartbeat {
			l.shareStanding(true)
		}
	}
}

// lacks reports whether the log is without an entry. A term of zero is unknown.
func (l *layer) lacks(entry place) bool {
	term, err := storage{l}.Term(entry.Index)
	return entry.Index > l.log.last().Index || err == nil && entry.Term != 0 && term != entry.Term
}

// drive does all that Raft asks for.
func (l *layer) drive() {
	for l.node != nil && l.node.HasReady() {
		var canvass []*pb.Message
		for _, m := range l.node.Ready().Messages {
			switch {
			case m.GetType() == pb.MsgVote:
				// Raft would send these at once, and may win on the others' votes alone. A
				// leader that then lost its unsynced term could lead that term again, with
				// other entries. They wait for the append, which comes later in this list.
				canvass = append(canvass, m)
			case m.GetTo() == etcd.LocalAppendThread:
				m.Responses = slices.Concat(canvass, m.Responses) // in front: persist looks at the last
				l.persist(m)
			case m.GetTo() == etcd.LocalApplyThread:
				for _, e := range m.Entries {
					l.apply(e)
				}
				l.route(m.Responses)
				l.deliverer.Schedule()
			default:
				l.transmit(m)
			}
		}
		l.noteLeader()
	}
}

func (l *layer) route(messages []*pb.Message) {
	for _, m := range messages {
		if m.GetTo() == uint64(l.identity) {
			l.step(m)
		} else {
			l.transmit(m)
		}
	}
}

func (l *layer) transmit(m *pb.Message) {
	to := identity(m.GetTo())
	var match uint64
	switch m.GetType() {
	case pb.MsgSnap:
		l.offer(to)
		return
	case pb.MsgHeartbeatResp:
		// A leader must not count towards its quorum a server that can store nothing. It
		// would stay in office, unable to commit, while a majority could elect another.
		if l.disk.stalled() {
			return
		}
	case pb.MsgHeartbeat:
		if l.lead != nil && l.term == m.GetTerm() {
			match = l.lead.followers[to].Match
		}
		// The follower checks that it still has that very entry, before it commits it.
		if term, err := (storage{l}).Term(max(match, m.GetCommit())); err == nil {
			m.LogTerm = &term
		} else {
			m.Commit = nil
		}
	}
	l.send(to, kindRaft, packRaft(m, match))
}

// persist stores what Raft asks for, and only then lets out the acknowledgements
// and votes that depend on it. A new commit index alone is not worth a sync: the
// next leader finds it again.
//
// Raft is told at once that the entries are stored, since it can read them from memory.
// It then hands them over as soon as a majority has synced them, with or without this
// server, whose own acknowledgement still waits for the disk.
func (l *layer) persist(m *pb.Message) {
	before, node := l.marks, l.node
	if m.Term != nil {
		l.marks = marks{m.GetTerm(), m.GetVote(), m.GetCommit()}
	}
	// Raft puts the message by which it is told last among the responses.
	var stored []*pb.Message
	if last := len(m.Responses) - 1; last >= 0 && m.Responses[last].GetType() == pb.MsgStorageAppendResp {
		stored, m.Responses = m.Responses[last:], m.Responses[:last]
	}
	answer := func() {
		if l.node == node {
			l.route(m.Responses)
		}
	}
	if m.Snapshot != nil {
		l.installCopy()
	}
	var c layers.Commit
	if len(m.Entries) > 0 {
		if first := m.Entries[0].GetIndex(); first <= l.log.last().Index {
			l.port.Log().Debug("replaced entries that were never committed", "from", first)
			c.Erase = []layers.Span{{First: first, Last: wholeLog.Last}}
		}
		c.Put = make([]layers.Record, 0, len(m.Entries)+1)
		for _, e := range m.Entries {
			c.Put = append(c.Put, entryRecord(e))
		}
		l.log.append(m.Entries...)
	}
	if !l.provisional() && (len(c.Put) > 0 || l.marks.term != before.term || l.marks.vote != before.vote) {
		l.commit(c, answer)
	} else if len(m.Responses) > 0 {
		l.whenStored(answer)
	}
	l.route(stored)
}

// apply takes a committed entry as far as Raft is concerned.
func (l *layer) apply(e *pb.Entry) {
	if l.applied = e.GetIndex(); l.lead != nil && !l.lead.current && e.GetTerm() == l.term {
		l.lead.current = true
		l.review.Schedule()
	}
	if !isRoster(e) {
		return
	}
	next, err := rosterOf(e, &l.roster)
	if err != nil {
		l.port.Fail(err)
		return
	}
	if l.rosterAt = (place{e.GetTerm(), e.GetIndex()}); l.node == nil { // the start is reading what it has stored
		l.noteRetirement(&next)
		l.roster = next
		return
	}
	for _, change := range l.roster.changesTo(&next) {
		l.node.ApplyConfChange(change)
	}
	if l.lead != nil {
		l.lead.proposing = false
	}
	l.adopt(next)
	// The commit index is stored now, lest a restart wait for a voter that has gone.
	l.commit(layers.Commit{}, l.nowDurable(next))
}

func (l *layer) nowDurable(r roster) func() {
	return func() {
		if r.Group == l.group {
			l.durable = r
		}
		l.review.Schedule()
	}
}

// followers returns the leader's progress with each server, by identity.
func (l *layer) followers() map[identity]tracker.Progress {
	all := map[identity]tracker.Progress{}
	l.node.WithProgress(func(id uint64, _ etcd.ProgressType, p tracker.Progress) { all[identity(id)] = p })
	return all
}
