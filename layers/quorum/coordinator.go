package quorum

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// maxBehind is for how many keys a peer may owe answers. A quorum does not wait for a slow one,
// so beyond that its session is broken, and it copies what it has missed in the next.
const maxBehind = 1 << 20

// A slot is what an access knows of one key.
type slot struct {
	key uint64
	cell
	heard, disputed bool
	stored          bool // in the second round
}

// learn takes in a replica's cell.
func (s *slot) learn(c cell) {
	order := c.compare(s.version)
	if s.disputed, s.heard = s.disputed || s.heard && order != 0, true; order > 0 {
		s.cell = c
	} else if order == 0 {
		s.stable = s.stable || c.stable
	}
}

// An access has a round that fetches, and then perhaps one that stores.
type access struct {
	layers.Access
	slots  []slot
	places []int // of the steps among the slots
	writes bool

	round    uint64
	kind     uint64
	keys     int
	request  []byte
	answered []place // of peers
}

type rounds struct {
	accesses   []*access // in the order begun
	byRound    map[uint64]*access
	latest     uint64
	writeBacks *stack.Counter
}

func (l *layer) onAccess(e layers.Access) {
	a, places := &access{Access: e, places: make([]int, len(e.Steps))}, make(map[uint64]int, len(e.Steps))
	var keys []byte
	for i := range e.Steps {
		s := &e.Steps[i]
		if s.Change != nil || len(s.Value) > layers.MaxCell {
			s.Refusal = fmt.Sprintf("a quorum can only read a cell, or write up to %d bytes to it", layers.MaxCell)
		}
		place, known := places[s.Key]
		if !known {
			place, a.slots, keys = len(a.slots), append(a.slots, slot{key: s.Key}), binary.AppendUvarint(keys, s.Key)
			places[s.Key] = place
		}
		a.places[i], a.writes = place, a.writes || s.Write && s.Refusal == ""
	}
	l.accesses = append(l.accesses, a)
	l.post(a, kindFetch, len(a.slots), keys)
}

// post begins a round, in which this process has answered already.
func (l *layer) post(a *access, kind uint64, keys int, request []byte) {
	if l.byRound == nil {
		l.byRound = map[uint64]*access{}
	}
	l.latest++
	delete(l.byRound, a.round)
	a.round, a.kind, a.keys, a.request, a.answered = l.latest, kind, keys, request, nil
	l.byRound[a.round] = a
	for _, p := range l.peers {
		if p.counting || kind == kindStore {
			l.request(p, a)
		}
	}
	l.reviewer.Schedule()
}

func (l *layer) request(p *peer, a *access) {
	if p.behind > maxBehind {
		return
	}
	l.send(p.ID, stack.NewMessage(a.request), a.kind, a.round, uint64(a.keys))
	if p.behind += a.keys; p.behind > maxBehind {
		l.port.Log().Warn("a server is too far behind; starting afresh with it", "name", p.Name)
		stack.Down(l.port, layers.Break{Peer: p.ID})
	}
}

// repeatTo gives the rounds under way to a peer that has begun to count.
func (l *layer) repeatTo(p *peer) {
	for _, a := range l.accesses {
		l.request(p, a)
	}
}

func (l *layer) onAnswer(from *peer, round uint64, msg stack.Message) {
	a := l.byRound[round]
	if a == nil || !from.counting || from.place.tenure.Ballot.Process != from.process {
		return
	}
	in := codec.Reader{Rest: msg.Bytes()}
	for i := 0; a.kind == kindFetch && i < len(a.slots) && !in.Bad; i++ {
		if c := readCell(&in, a.slots[i].version); !in.Bad {
			a.slots[i].learn(c)
		}
	}
	if !in.Bad && !slices.Contains(a.answered, from.place) {
		a.answered = append(a.answered, from.place)
		l.reviewer.Schedule()
	}
}

// advance ends the rounds that have their quorum, and refuses what cannot get one and has changed nothing.
func (l *layer) advance() {
	inReach := l.inReach()
	l.accesses = slices.DeleteFunc(l.accesses, func(a *access) bool {
		need := l.cfg.Write
		if a.kind == kindFetch && !a.writes {
			need = l.cfg.Read
		}
		weight := l.weigh(func(s *seat) bool {
			return l.countsIn(s) || slices.Contains(a.answered, s.place())
		})
		switch {
		case weight >= need && a.kind == kindFetch && l.run(a, weight):
			return false
		case weight >= need:
			l.stabilise(a)
		case inReach >= need || a.kind == kindStore && a.writes:
			return false
		default:
			refusal := l.lacks(need)
			for i := range a.Steps {
				a.Steps[i].Refusal = refusal
			}
		}
		delete(l.byRound, a.round)
		stack.Up(l.port, layers.Accessed(a.Access))
		return true
	})
}

// run takes the steps on the newest cells, and reports whether any must be stored. This replica's
// own are read only now, so that no two of its writes have one version.
func (l *layer) run(a *access, weight int) bool {
	for i := range a.slots {
		a.slots[i].learn(l.cell(a.slots[i].key))
	}
	era := l.era()
	for i := range a.Steps {
		switch step, s := &a.Steps[i], &a.slots[a.places[i]]; {
		case step.Refusal != "":
		case step.Write:
			s.cell, s.stored = cell{version: s.next(era, l.process), value: step.Value}, true
		default:
			step.Value = s.value
		}
	}
	var request []byte
	keys := 0
	for i := range a.slots {
		s := &a.slots[i]
		if !s.stored && s.count > 0 && !s.stable && (s.disputed || weight < l.cfg.Write) {
			s.stored = true
			l.writeBacks.Add(1)
			l.port.Log().Debug("a read writes back")
		}
		if s.stored {
			request, keys = l.keep(request, s), keys+1
		}
	}
	if l.cells.Publish(); keys > 0 {
		l.post(a, kindStore, keys, request)
	}
	return keys > 0
}

// keep stores a slot's cell here, and appends it to a request.
func (l *layer) keep(request []byte, s *slot) []byte {
	_, mine := l.cells.Make(s.key)
	l.update(s.key, mine, s.cell)
	return l.Encode(binary.AppendUvarint(request, s.key), &s.cell)
}

// stabilise tells all of the cells that a write quorum now has, where a read quorum is too small
// to see that for itself.
func (l *layer) stabilise(a *access) {
	if a.kind != kindStore || l.cfg.Read >= l.cfg.Write {
		return
	}
	a.request = nil
	for i := range a.slots {
		if s := &a.slots[i]; s.stored {
			s.stable = true
			a.request = l.keep(a.request, s)
		}
	}
	for _, p := range l.peers {
		l.request(p, a)
	}
}
