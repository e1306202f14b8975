package vsync

import (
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

	stable  uint64 // all hold this process's casts up to here
	scratch []uint64

	// As an acceptor.
	promised    ballot // not zero: the process is wedged
	accepted    *proposal
	wedgedTicks int

	// As the coordinator.
	round        *round
	highestRound uint64
	outbid       bool // wait a tick before the next attempt
	requests     []request
	quarrelTicks int
}

// A peer is one process of the view, as this one knows it.
type peer struct {
	view.Member
	index int
	votes bool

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

	silent     bool // the layer below suspects it
	estranged  bool
	standing   standing
	stuckTicks int
	deferred   *prepare
	lags       []int // of each process, behind its casts
}

func newEpoch(c charter, self view.ID, t *timeouts.Timeouts) *epoch {
	e := &epoch{charter: c, level: level.Of(c.View.Settings), timeouts: t, byID: map[view.ID]*peer{}}
	for i, m := range c.View.All() {
		p := &peer{Member: m, index: i, votes: i < len(c.View.Members)}
		e.peers = append(e.peers, p)
		e.byID[m.ID] = p
	}
	e.me = e.byID[self]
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

func (e *epoch) quorum(in func(*peer) bool) bool {
	return e.View.Quorum(func(id view.ID) bool { return in(e.byID[id]) })
}

// quorate reports whether this process has a quorum in reach.
func (e *epoch) quorate() bool { return e.quorum(func(p *peer) bool { return !p.suspected() }) }
