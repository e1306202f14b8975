package raft

import (
	"maps"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// A report is what a process tells the leader about itself. The leader decides every change of the
// configuration from the reports. It is sent under the names of its fields or tags.
type report struct {
	From view.Member
	requests
	Suspects  []view.ID
	Delivered uint64        // an index of the log
	SlowDisk  time.Duration `msgpack:",omitempty"` // how long its disk takes, if that is slow
	Stalled   bool          `msgpack:",omitempty"` // its disk does not answer, or its application takes nothing in
	Unreached []serverID    `msgpack:",omitempty"` // voters; the first release does not say
}

// requests are the part of a report that may call for a new configuration. A change to them is sent
// at once, and the leader looks at it at once.
type requests struct {
	// Join asks to be added as a learner. A voter that has been forgotten does not ask.
	Join bool `msgpack:"Enlist"`
	// Enter, unless zero, asks for a place in the view. It is the version of the process's
	// configuration, so that a late request cannot bring back an incarnation that has been in the view.
	Enter uint64
	// CaughtUp asks for a joiner to become a member, and for a learner to become a voter.
	CaughtUp bool
	Leaving  bool
	Stuck    bool     // its application or its disk holds the group back
	LogFull  bool     `msgpack:"Full"` // its log must not grow
	Forget   serverID // a server that an operator wants removed

	// The highest feature level that it supports, and the highest that it has stored.
	Supports level.Announcement `msgpack:",omitempty"`
	Stored   level.Announcement `msgpack:",omitempty"`
}

// A follower is what the leader knows of one server: its latest report, and how that has developed.
// The leader has such a record of itself too.
type follower struct {
	report
	heardAt    int
	stuckTicks int // for which it has been stuck while a majority was not
	lagTicks   int // for which it has been half a window behind what is committed
	// slowAt is when it last said that its disk is slow, or never. A slow disk seems quick now and then.
	slowAt int
	// caughtUpAt is the last entry that was committed when it first said that it had caught up.
	caughtUpAt uint64
	reminder   membership.Reminder // paces the warnings about it
}

// A reportTable holds the reports that this server has had as the leader of the current term. It is
// empty on any other server.
type reportTable struct {
	*clock
	byServer map[serverID]*follower
}

func newReportTable(c *clock) *reportTable {
	return &reportTable{clock: c, byServer: map[serverID]*follower{}}
}

func (t *reportTable) clear() { clear(t.byServer) }

// record takes in a report, and returns whether it has another incarnation or other requests than the
// last. Committed is the index of the leader's last committed entry.
func (t *reportTable) record(from serverID, r report, committed uint64) (isNews bool) {
	f := t.byServer[from]
	if f == nil {
		f = &follower{slowAt: never}
		t.byServer[from] = f
	}
	isNewIncarnation := f.From != r.From
	isNews = isNewIncarnation || f.requests != r.requests
	if isNewIncarnation || !f.CaughtUp {
		f.caughtUpAt = committed
	}
	if r.SlowDisk > 0 {
		f.slowAt = t.now
	}
	f.report = r
	f.heardAt = t.now
	return isNews
}

// ofServer returns what any incarnation of a server has said last, or nil.
func (t *reportTable) ofServer(id serverID) *follower { return t.byServer[id] }

// ofIncarnation returns what the incarnation of s that is in the view has said. That is the zero
// value if it has said nothing.
func (t *reportTable) ofIncarnation(s *server) follower {
	f := t.byServer[s.ID]
	if f == nil || f.From.ID != s.Incarnation {
		return follower{}
	}
	return *f
}

// servers returns those that have reported, in the order of their IDs.
func (t *reportTable) servers() []serverID { return slices.Sorted(maps.Keys(t.byServer)) }

// tick forgets old reports, and times those who are stuck.
func (t *reportTable) tick(config *configuration) {
	maps.DeleteFunc(t.byServer, func(_ serverID, f *follower) bool { return t.since(f.heardAt) >= t.timeouts.Hello })
	// An absent voter is no reason to keep a stuck member, which goes on voting outside the view.
	majorityIsNotStuck := config.quorum(func(s *server) bool { return !t.ofIncarnation(s).Stuck })
	for _, f := range t.byServer {
		if f.Stuck && majorityIsNotStuck {
			f.stuckTicks++
		} else {
			f.stuckTicks = 0
		}
	}
}

// isOwedSnapshot reports whether the leader keeps offering its snapshot to a server, which may be nil.
// It does if that is outside the view with a full log, and so cannot take a snapshot of its own.
func (t *reportTable) isOwedSnapshot(s *server) bool {
	if s == nil || s.inView() {
		return false
	}
	f := t.byServer[s.ID]
	return f != nil && f.LogFull
}

// worstConnected returns the server with the most broken links within the view, and of equals the
// last. It never returns the leader, and returns nil if no other has a broken link.
func (t *reportTable) worstConnected(config *configuration, leader serverID) *server {
	var worst *server
	most := 1
	for i := range config.Servers {
		s := &config.Servers[i]
		broken := config.count(func(other *server) bool { return t.isLinkBroken(s, other) })
		if broken >= most && s.ID != leader {
			worst = s
			most = broken
		}
	}
	return worst
}

func (t *reportTable) isLinkBroken(a, b *server) bool {
	bothInView := a.inView() && b.inView()
	return bothInView && (t.suspects(a, b) || t.suspects(b, a))
}

func (t *reportTable) suspects(who, whom *server) bool {
	return slices.Contains(t.ofIncarnation(who).Suspects, whom.Incarnation)
}
