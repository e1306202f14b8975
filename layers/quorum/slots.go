package quorum

import (
	"cmp"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxSeats bounds the table, which also keeps the claims that were withdrawn.
const maxSeats = 2 * view.MaxMembers

// A ballot is one attempt to take a seat. The process breaks ties.
type ballot struct{ Number, Process uint64 }

func (b ballot) compare(o ballot) int {
	return cmp.Or(cmp.Compare(b.Number, o.Number), cmp.Compare(b.Process, o.Process))
}

// A tenure is one process's hold on a seat. Of two, the later in this order replaces the other.
type tenure struct {
	Era uint64 // raised by a FORCE
	// Known is set once all seats have seen this one, so that its weight is given out for good.
	// Until then the tenure only reserves the weight.
	Known  bool
	Ballot ballot
	Vacant bool // the process has stopped, or has given the seat up

	Holder string
	Weight int
}

func (t tenure) compare(o tenure) int {
	return cmp.Or(cmp.Compare(t.Era, o.Era), cmp.Compare(codec.Flag(t.Known), codec.Flag(o.Known)),
		t.Ballot.compare(o.Ballot), cmp.Compare(codec.Flag(t.Vacant), codec.Flag(o.Vacant)))
}

func (t tenure) taken() bool { return t.Known || !t.Vacant }

// A seat is some of the total weight.
type seat struct {
	ID     string
	Tenure tenure
	Bid    ballot // the highest

	// These, once set, stay set.
	Opened bool // all other seats have seen that it is known, and a process has counted in it
	Reused bool // an earlier process may have acknowledged writes in it
}

func (s seat) merge(o seat) seat {
	if o.Tenure.compare(s.Tenure) > 0 {
		s.Tenure = o.Tenure
	}
	if o.Bid.compare(s.Bid) > 0 {
		s.Bid = o.Bid
	}
	s.Opened, s.Reused = s.Opened || o.Opened, s.Reused || o.Reused
	return s
}

func (s *seat) valid() bool {
	t := &s.Tenure
	return s.ID != "" && view.CheckName(t.Holder) == nil && t.Weight >= 1 && t.Weight <= MaxWeight && max(t.Era, t.Ballot.Number, s.Bid.Number) < 1<<62
}

// A place is the seat that a process holds or bids for, and the tenure that it sees there. What the
// process says counts for that seat only while the hearer's table shows the same.
type place struct {
	seat   string
	tenure tenure
}

func (s *seat) place() place { return place{s.ID, s.Tenure} }

// A standing is what a process tells its peers.
type standing struct {
	Process  uint64
	Claimed  string
	Counting bool
	Seats    []seat
}

func (s *standing) place() place {
	if i := slices.IndexFunc(s.Seats, func(o seat) bool { return o.ID == s.Claimed }); i >= 0 {
		return s.Seats[i].place()
	}
	return place{}
}

type seating struct {
	seats    []seat // by ID
	process  uint64
	claimed  string // the ID of the seat that this process holds or bids for, or empty
	counting bool
}

func (t *seating) search(id string) (int, bool) {
	return slices.BinarySearchFunc(t.seats, id, func(s seat, id string) int { return cmp.Compare(s.ID, id) })
}

func (t *seating) mine() seat {
	if i, ok := t.search(t.claimed); ok {
		return t.seats[i]
	}
	return seat{}
}

// weigh returns the weight of the occupied seats that are in a set.
func (t *seating) weigh(in func(*seat) bool) (weight int) {
	for i := range t.seats {
		if s := &t.seats[i]; !s.Tenure.Vacant && in(s) {
			weight += s.Tenure.Weight
		}
	}
	return weight
}

func (t *seating) era() (era uint64) {
	for i := range t.seats {
		era = max(era, t.seats[i].Tenure.Era)
	}
	return era
}

// total returns the weight of the seats whose tenure is of some kind.
func (t *seating) total(is func(tenure) bool) (weight int) {
	for i := range t.seats {
		if is(t.seats[i].Tenure) {
			weight += t.seats[i].Tenure.Weight
		}
	}
	return weight
}

// put merges seats into the table, and tells all peers if that has changed it.
func (l *layer) put(seats ...seat) {
	was := slices.Clone(l.seats)
	if l.merge(seats...); !slices.Equal(was, l.seats) {
		l.tellAll()
	}
}

func (l *layer) merge(seats ...seat) {
	for _, s := range seats {
		switch i, ok := l.search(s.ID); {
		case !s.valid():
		case ok:
			l.seats[i] = l.seats[i].merge(s)
		case len(l.seats) < maxSeats:
			l.seats = slices.Insert(l.seats, i, s)
		}
	}
	l.widen()
}

// widen keeps the quorums meeting if votes have been given out twice, as by a FORCE among servers
// that had not heard who has them.
func (l *layer) widen() {
	c := &l.cfg
	if excess := l.total(func(t tenure) bool { return t.Known }) - c.Total; excess > 0 {
		c.Total, c.Read, c.Write = c.Total+excess, c.Read+excess, c.Write+excess
		l.port.Log().Warn("too many votes have been given out, so the quorums are larger", "total", c.Total, "read", c.Read, "write", c.Write)
	}
}

func (l *layer) tellAll() {
	for _, p := range l.peers {
		l.tell(p.ID)
	}
	l.reviewer.Schedule()
}

func (l *layer) tell(to view.ID) {
	l.send(to, codec.Encode(standing{l.process, l.claimed, l.counting, l.seats}), kindStanding)
}

func (l *layer) onStanding(from *peer, msg stack.Message) {
	s, err := codec.Decode[standing](msg)
	if err != nil {
		return
	}
	l.put(s.Seats...)
	counted := from.counting && from.place == s.place()
	if from.process, from.counting, from.place = s.Process, s.Counting, s.place(); s.Counting && !counted {
		l.repeatTo(from)
	}
	l.reviewer.Schedule()
}
