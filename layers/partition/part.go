package partition

import (
	"cmp"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/mix"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// defaultPatience is how long a partition's lost master may still have writes on their way,
// and how long the partition may be without a holder before this server steps in.
const defaultPatience = time.Second

type holder struct {
	*server
	state shard.State
}

// A transfer is a copy that this server is to get or to give.
type transfer struct {
	peer   view.ID
	ticket uint64 // zero until it is under way
	failed bool   // it is tried again at the next tick
	done   bool
}

type part struct {
	number  int
	mine    shard.State
	holders []holder  // by claim, this server included
	targets []*server // the same
	debts   []transfer
	gifts   []transfer // while it is draining

	master   *server
	term     uint64
	orphaned int // ticks to go
	unheld   int // ticks so far
	unready  bool

	dirty    bool // it is to be reviewed
	changed  bool // the other layers are to be told
	announce bool // so are the peers
}

// claim is the server's weight for a partition.
func (s *server) claim(partition int) uint64 {
	return mix.Of(s.seed + mix.Of(uint64(partition)))
}

func (p *part) rank(a, b *server) int {
	if c := cmp.Compare(b.claim(p.number), a.claim(p.number)); c != 0 {
		return c
	}
	return cmp.Compare(a.Name, b.Name)
}

func (p *part) stateOf(s *server) shard.State {
	if i := slices.IndexFunc(p.holders, func(h holder) bool { return h.server == s }); i >= 0 {
		return p.holders[i].state
	}
	return shard.None
}

func (l *layer) touch(p *part) {
	if !p.dirty {
		p.dirty, l.dirty = true, append(l.dirty, p.number)
	}
	l.reviewer.Schedule()
}

func (l *layer) set(p *part, s *server, state shard.State) {
	p.holders = slices.DeleteFunc(p.holders, func(h holder) bool { return h.server == s })
	if state != shard.None {
		i, _ := slices.BinarySearchFunc(p.holders, s, func(h holder, s *server) int { return p.rank(h.server, s) })
		p.holders = slices.Insert(p.holders, i, holder{s, state})
	}
	if p.changed = true; state.Writable() {
		p.unheld = 0
	}
	l.touch(p)
}

func without(transfers []transfer, peer view.ID) []transfer {
	return slices.DeleteFunc(transfers, func(t transfer) bool { return t.peer == peer })
}

// learn records a peer's state. This server is owed a copy by a holder that has been out of
// its reach, and while it is catching up, by any.
func (l *layer) learn(p *part, s *server, state shard.State) {
	arrived := p.stateOf(s) == shard.None && state != shard.None
	l.set(p, s, state)
	if !state.Writable() {
		p.gifts = without(p.gifts, s.ID)
	}
	switch {
	case state == shard.None:
		p.debts = without(p.debts, s.ID)
	case arrived && p.mine.Writable() && (!s.told || p.mine != shard.Ready):
		p.debts = append(p.debts, transfer{peer: s.ID})
	}
}

func (l *layer) lose(p *part, s *server) {
	if p.stateOf(s) != shard.None {
		l.learn(p, s, shard.None)
	}
	if p.master == s {
		p.orphaned = l.patience
	}
}

// become changes this server's own state.
func (l *layer) become(p *part, state shard.State) {
	if p.mine == shard.None {
		l.held++
	} else if state == shard.None {
		l.held--
	}
	if !p.mine.Writable() || !state.Writable() {
		p.debts, p.gifts = nil, nil
		for _, h := range p.holders {
			if h.server != l.self && state.Writable() {
				p.debts = append(p.debts, transfer{peer: h.ID})
			}
		}
	}
	p.mine, p.announce = state, true
	l.set(p, l.self, state)
}

func (l *layer) settle(p *part, transfers *[]transfer, ticket uint64, ok bool) {
	if i := slices.IndexFunc(*transfers, func(t transfer) bool { return t.ticket == ticket }); i >= 0 {
		t := &(*transfers)[i]
		t.ticket, t.done, t.failed = 0, ok, !ok
		l.touch(p)
	}
}

// step takes this server as far as it can go with a partition.
func (l *layer) step(p *part) {
	target := slices.Contains(p.targets, l.self)
	covered := !target && len(p.targets) > 0 && !slices.ContainsFunc(p.targets, func(s *server) bool { return p.stateOf(s) != shard.Ready })
	// If the targets rank others first, whom this server cannot reach, it serves by itself.
	needed := target || p.unheld >= l.patience && !l.self.leaving
	switch {
	case p.mine == shard.None && needed:
		l.become(p, shard.Copying)
	case p.mine == shard.Draining && (needed || len(p.targets) == 0):
		l.become(p, shard.Behind)
	case p.mine.Writable() && covered:
		l.port.Log().Debug("handing a partition over")
		l.become(p, shard.Draining)
	}
	p.debts = slices.DeleteFunc(p.debts, func(t transfer) bool { return t.done })
	switch {
	case p.mine == shard.Ready && len(p.debts) > 0:
		l.become(p, shard.Behind)
	case p.mine.Writable() && p.mine != shard.Ready && len(p.debts) == 0:
		l.become(p, shard.Ready)
	case p.mine == shard.Draining && covered && p.handOver():
		l.moved.Add(1)
		l.become(p, shard.None)
	}
	if unready := target && p.mine != shard.Ready; unready != p.unready {
		if p.unready = unready; unready {
			l.unready++
		} else {
			l.unready--
		}
	}
	p.elect()
}

// handOver arranges a copy for each target, and reports whether all have had theirs.
func (p *part) handOver() bool {
	all := true
	for _, s := range p.targets {
		i := slices.IndexFunc(p.gifts, func(t transfer) bool { return t.peer == s.ID })
		if all = all && i >= 0 && p.gifts[i].done; i < 0 {
			p.gifts = append(p.gifts, transfer{peer: s.ID})
		}
	}
	return all
}

func (p *part) elect() {
	i := slices.IndexFunc(p.holders, func(h holder) bool { return h.state == shard.Ready || h.state == shard.Behind })
	if i < 0 {
		i = slices.IndexFunc(p.holders, func(h holder) bool { return h.state.Writable() })
	}
	var master *server
	if i >= 0 {
		master = p.holders[i].server
	}
	if master != p.master {
		p.master, p.term, p.changed = master, p.term+1, true
	}
}

// launch starts the transfers that are due.
func (l *layer) launch(p *part) {
	start := func(t *transfer) bool {
		due := t.ticket == 0 && !t.done && !t.failed
		if due {
			l.tickets++
			t.ticket = l.tickets
		}
		return due
	}
	for i := range p.debts {
		if t := &p.debts[i]; start(t) {
			l.send(t.peer, codec.Header(kindAsk, uint64(p.number), t.ticket))
		}
	}
	for i := range p.gifts {
		if t := &p.gifts[i]; start(t) {
			stack.Down(l.port, shard.Copy{Partition: p.number, To: t.peer, Ticket: t.ticket})
		}
	}
}

func (p *part) public() shard.Part {
	out := shard.Part{Number: p.number, Term: p.term, Orphaned: p.orphaned > 0, Holders: make([]shard.Holder, len(p.holders))}
	for i, h := range p.holders {
		out.Holders[i] = shard.Holder{ID: h.ID, State: h.state}
		out.HoldersDigest += h.claim(p.number)
	}
	if p.master != nil {
		out.Master = p.master.ID
	}
	return out
}
