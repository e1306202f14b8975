package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// An epoch is all that a process keeps for one view. The next view starts with
// a new one.
type epoch struct {
	charter
	level    int
	timeouts *timeouts.Timeouts
	peers    []*peer // the members, then the joiners
	byID     map[view.ID]*peer
	me       *peer

	witnesses []*peer
	voters    []*peer // the members, then the witnesses
	// holders is how many members must hold a cast for it to be safe.
	holders int

	stable  uint64 // all hold this process's casts up to here
	scratch []uint64

	age   int  // in ticks
	short bool // as of the last review

	// As an acceptor.
	promised    ballot // not zero: the process is wedged
	accepted    *proposal
	wedgedTicks int

	// As the coordinator.
	round           *round
	highestRound    uint64
	outbid          bool // wait a tick before the next attempt
	requests        []request
	brokenLinkTicks int
}

// A peer is one process of the view, or one of its witnesses, as this process knows it.
type peer struct {
	view.Member
	index   int
	member  bool // neither a joiner nor a witness
	witness bool

	// Its casts. The log holds those from number trimmed+1 on.
	log       queue.Queue[stack.Message]
	logCost   int
	trimmed   uint64
	safe      uint64 // a majority holds those up to here
	delivered uint64
	ackSent   uint64

	// What it knows of this process's casts.
	acked      uint64
	toldSafe   uint64
	toldStable uint64

	silent         bool // the layer below suspects it; or, of a witness, it does not answer
	stopped        bool // its process has been seen to be gone
	heardAt        int  // of a witness
	unreachedTicks int  // for which no member has reached a witness
	estranged      bool
	standing       standing
	stuckTicks     int
	deferred       *prepare
	lags           []int // of each process, behind its casts
}

func newEpoch(c charter, self view.ID, t *timeouts.Timeouts) *epoch {
	e := &epoch{charter: c, level: level.Of(c.View.Settings), timeouts: t, byID: map[view.ID]*peer{}}
	for i, m := range c.View.All() {
		p := &peer{Member: m, index: i, member: i < len(c.View.Members)}
		e.peers = append(e.peers, p)
		e.byID[m.ID] = p
	}
	e.me = e.byID[self]
	for _, m := range c.Witnesses {
		e.witnesses = append(e.witnesses, &peer{Member: m, witness: true, silent: true})
	}
	members := len(c.View.Members)
	e.voters = slices.Concat(e.peers[:members], e.witnesses)
	e.holders = min(members, len(e.voters)/2+1)
	return e
}

func (p *peer) held() uint64 { return p.trimmed + uint64(p.log.Len()) }

func (p *peer) keep(msg stack.Message) {
	p.log.Push(msg)
	p.logCost += codec.Cost(&msg)
}

func (p *peer) trim(upTo uint64) {
	for ; p.trimmed < upTo; p.trimmed++ {
		msg := p.log.Pop()
		p.logCost -= codec.Cost(&msg)
	}
}

func (p *peer) suspected() bool { return p.silent || p.estranged }

func (e *epoch) wedged() bool { return e.promised != ballot{} }

// held returns how many casts of each peer this process holds.
func (e *epoch) held() []uint64 {
	held := make([]uint64, len(e.peers))
	for i, p := range e.peers {
		held[i] = p.held()
	}
	return held
}

// holds reports whether this process has every cast up to cut.
func (e *epoch) holds(cut []uint64) bool {
	if len(cut) != len(e.peers) {
		return false
	}
	for i, p := range e.peers {
		if p.held() < cut[i] {
			return false
		}
	}
	return true
}

// quorum reports whether the voters for which in is true may decide the next view. They are a
// majority, or exactly half that includes the oldest member; and one at least is a member.
func (e *epoch) quorum(in func(*peer) bool) bool {
	votes, hasMember := 0, false
	for _, p := range e.voters {
		if in(p) {
			votes++
			hasMember = hasMember || p.member
		}
	}
	enough := 2*votes > len(e.voters) || 2*votes == len(e.voters) && in(e.voters[0])
	return enough && hasMember
}

// membersAreQuorum reports whether the members in reach, but for one, need no witness to make a quorum.
func (e *epoch) membersAreQuorum(except view.ID) bool {
	return e.quorum(func(p *peer) bool { return p.member && !p.suspected() && p.ID != except })
}

// quorate reports whether this process has a quorum in reach, witnesses included.
func (e *epoch) quorate() bool { return e.quorum(func(p *peer) bool { return !p.suspected() }) }

// standingsKnown reports whether the view has lasted long enough for a member that has sent no
// standing to have nothing to say.
func (e *epoch) standingsKnown() bool { return e.age >= e.timeouts.Greeting/2 }

// serves reports whether this process has a quorum in reach, and enough members for the floor.
func (e *epoch) serves() bool { return e.quorate() && e.reachesFloor() }
