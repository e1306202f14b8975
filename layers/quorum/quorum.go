package quorum

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/feed"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// MaxWeight bounds every weight.
const MaxWeight = 1 << 20

// Config sets up the layer. Total, Read and Write are fixed at the founding, and a joiner that
// leaves them zero takes the group's.
type Config struct {
	Weight int // of this server; by default 1
	Total  int // of all servers; by default the founder's own
	// Read and Write are the weights that an access needs; by default majorities.
	Read, Write int
}

func (c Config) withDefaults() Config {
	c.Weight = cmp.Or(c.Weight, 1)
	c.Total = cmp.Or(c.Total, c.Weight)
	c.Read, c.Write = cmp.Or(c.Read, c.Total/2+1), cmp.Or(c.Write, c.Total/2+1)
	return c
}

// Check says why the weights cannot work, as far as they are known.
func (c Config) Check() error {
	known := c.Total != 0
	switch c = c.withDefaults(); {
	case min(c.Weight, c.Total, c.Read, c.Write) < 1 || max(c.Weight, c.Total, c.Read, c.Write) > MaxWeight:
		return fmt.Errorf("a weight is from 1 to %d", MaxWeight)
	case !known:
	case max(c.Weight, c.Read, c.Write) > c.Total:
		return fmt.Errorf("no weight can exceed the total of %d", c.Total)
	case 2*c.Write <= c.Total:
		return fmt.Errorf("two writes could miss each other: 2W > N must hold, but the write weight is %d and the total %d", c.Write, c.Total)
	case c.Read+c.Write <= c.Total:
		return fmt.Errorf("a read could miss a write: R + W > N must hold, but the read weight is %d, the write weight %d and the total %d", c.Read, c.Write, c.Total)
	}
	return nil
}

// Kinds of message.
const (
	kindStanding = feed.FirstKind + iota // then a standing
	kindFetch                            // then a round, its count of keys, and the keys
	kindStore                            // the same, each key with its cell
	kindAnswer                           // then the same round and count, and any cells fetched
	kindForce
	kindPing // then a ticket
	kindPong // the same
)

// A peer is one in reach.
type peer struct {
	layers.Peer
	process  uint64 // zero until it has said
	counting bool
	place    place
	behind   int // keys that it has not answered for
	donation
}

type layer struct {
	cfg      Config
	port     *stack.Port
	cells    *feed.Feed[cell]
	reviewer *stack.Task

	reach layers.Reach
	peers []*peer
	seating
	claim
	rounds

	below    view.Status // as the mesh has it
	reported view.Status
	shown    int // the weight in reach, as last reported
	caughtUp bool
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg, shown: -1} }

var weightSettings = [...]string{"total-weight", "read-weight", "write-weight"}

func (l *layer) Spec() stack.Spec {
	settings, c := stack.Settings{{Name: membership.ModeSetting, Value: "quorum"}}, l.cfg.withDefaults()
	for i, given := range [...]int{l.cfg.Total, l.cfg.Read, l.cfg.Write} {
		settings = append(settings, stack.Setting{Name: weightSettings[i], Value: strconv.Itoa([...]int{c.Total, c.Read, c.Write}[i]), Default: given == 0})
	}
	return stack.Spec{Name: "quorum", Needs: []stack.Guarantee{layers.Mesh}, Provides: []stack.Guarantee{layers.Replication, layers.Cells}, Settings: settings}
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.Check(); err != nil {
		return err
	}
	if p.Has(layers.Storage) {
		return errors.New("it keeps its cells in memory, so it does not go with storage")
	}
	l.port, l.cells, l.reviewer, l.pause = p, feed.New(p, l), p.NewTask(l.review), p.NewTimer(l.endPause)
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(s view.Status) {
		l.below = s
		l.report()
	})
	stack.OnDown(p, l.onAccess)
	stack.OnDown(p, l.onForce)
	stack.OnDown(p, l.onForget)
	stack.OnDown(p, l.onShutdown)
	l.writeBacks = p.NewCounter("write_backs_total", "Cells that a read has had to store again.")
	p.OnStart(func() error {
		l.process = max(p.Rand().Uint64(), 1)
		return nil
	})
	return nil
}

func (l *layer) begin(r layers.Reach) {
	for i, weight := range [...]*int{&l.cfg.Total, &l.cfg.Read, &l.cfg.Write} {
		*weight, _ = strconv.Atoi(r.Settings.Get(weightSettings[i]))
	}
	l.cfg, l.reach = l.cfg.withDefaults(), r
	if err := l.cfg.Check(); err != nil {
		l.refuse(err.Error())
	} else if stack.Down(l.port, layers.Open{}); r.Founder {
		l.bid(seat{ID: r.Self.Name})
		l.sit(l.mine())
		l.count()
	}
}

func (l *layer) refuse(reason string) { l.port.Fail(&view.RefusedError{Reason: reason}) }

func (l *layer) peer(id view.ID) *peer {
	if i := slices.IndexFunc(l.peers, func(p *peer) bool { return p.ID == id }); i >= 0 {
		return l.peers[i]
	}
	return nil
}

func (l *layer) onReach(r layers.Reach) {
	if l.reach.Group == 0 {
		l.begin(r)
	}
	l.reach = r
	l.cells.Follow(&r)
	l.peers, _ = membership.Follow(l.peers, &r, func(p *peer) view.ID { return p.ID }, func(o layers.Peer) *peer {
		l.tell(o.ID)
		return &peer{Peer: o}
	})
	stack.Up(l.port, r)
	l.reviewer.Schedule()
}

func (l *layer) send(to view.ID, msg stack.Message, header ...uint64) {
	codec.Push(&msg, header...)
	stack.Down(l.port, layers.Send{To: to, Msg: msg})
}

func (l *layer) onReceive(e layers.Receive) {
	var ticket, round, keys uint64
	switch kind, from := l.cells.Receive(&e), l.peer(e.From); {
	case kind == 0 || from == nil:
	case kind == kindStanding:
		l.onStanding(from, e.Msg)
	case kind == kindForce:
		l.forced = !l.counting
		l.reviewer.Schedule()
	case kind == kindPing && codec.Pop(&e.Msg, &ticket):
		l.send(from.ID, stack.Message{}, kindPong, ticket)
	case kind == kindPong && codec.Pop(&e.Msg, &ticket):
		l.Copied(from.ID, ticket)
	case !codec.Pop(&e.Msg, &round, &keys):
	case kind == kindFetch:
		l.send(from.ID, l.fetch(e.Msg), kindAnswer, round, keys)
	case kind == kindStore:
		l.store(from.ID, e.Msg)
		l.send(from.ID, stack.Message{}, kindAnswer, round, keys)
	case kind == kindAnswer:
		from.behind -= int(keys)
		l.onAnswer(from, round, e.Msg)
	}
}

func (l *layer) review() {
	l.seek()
	l.advance()
	weight := l.inReach()
	if !l.caughtUp && l.counting && (weight >= l.cfg.Write || weight >= l.cfg.Read && l.mine().Reused) {
		l.caughtUp = true
		stack.Down(l.port, view.CaughtUp{})
	}
	if weight != l.shown {
		l.shown = weight
		stack.Up(l.port, view.Figure{Name: "votes", Value: uint64(weight)})
	}
	l.report()
}

// inReach returns the weight of the processes in reach that count, this one included.
func (l *layer) inReach() int {
	return l.weigh(func(s *seat) bool {
		return l.countsIn(s) || slices.ContainsFunc(l.peers, func(p *peer) bool { return p.process == s.Tenure.Ballot.Process && p.counting })
	})
}

func (l *layer) countsIn(s *seat) bool { return l.counting && s.place() == place{l.claimed, l.basis} }

func (l *layer) lacks(need int) string {
	return fmt.Sprintf("no quorum is in reach: %d of %d votes, and it takes %d", l.inReach(), l.cfg.Total, need)
}

func (l *layer) report() {
	s := l.below
	switch {
	case l.reach.Group == 0 || l.leaving:
	case !l.counting:
		s.State = view.Joining
		if l.waitingFor != "" {
			s.Reason = membership.Explain(l.waitingFor, s.Unreached)
		}
	case l.inReach() < l.cfg.Write:
		s.Reason = membership.Explain(l.lacks(l.cfg.Write), s.Unreached)
		if s.State == view.Serving {
			s.State = view.Minority
		}
	}
	if !membership.SameStatus(&s, &l.reported) {
		l.reported = s
		stack.Up(l.port, s)
	}
}
