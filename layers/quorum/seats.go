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

// A seat is some of the total weight.
type seat struct {
	ID      string
	Version uint64
	Holder  string
	Process uint64
	Weight  int
	Vacant  bool

	// These, once set, stay set.
	Known  bool // all other seats have seen it, so its weight is taken for good
	Opened bool // all have also seen that it is known, and a process has counted in it
	Reused bool // an earlier process may have acknowledged writes in it

	// These never fall.
	Era       uint64 // raised by a FORCE, whose claim outranks all from before
	Inherited uint64 // the latest version at which it was claimed from another name
	Settled   settlement
}

// A settlement says that a process has begun to count in a seat with no rival left untold. It is
// of no use to another name, whose claim may have been on its way.
type settlement struct {
	Number uint64 // above the last, and at least the seat's Inherited
	Name   string // empty if two have had that number
}

func (s settlement) merge(o settlement) settlement {
	if o.Number > s.Number {
		return o
	} else if o.Number == s.Number && o.Name != s.Name {
		s.Name = ""
	}
	return s
}

// contested reports whether a server of another name may believe that the seat is its own.
func (s *seat) contested() bool {
	return s.Inherited > 0 && (s.Inherited > s.Settled.Number || s.Settled.Name != s.Holder)
}

func (s *seat) taken() bool { return s.Known || !s.Vacant }

func (s seat) merge(o seat) seat {
	known, opened, reused := s.Known || o.Known, s.Opened || o.Opened, s.Reused || o.Reused || s.Process != o.Process
	inherited, settled := max(s.Inherited, o.Inherited), s.Settled.merge(o.Settled)
	if cmp.Or(cmp.Compare(o.Era, s.Era), cmp.Compare(o.Version, s.Version),
		cmp.Compare(codec.Flag(s.Vacant), codec.Flag(o.Vacant)), cmp.Compare(o.Process, s.Process)) > 0 {
		s = o
	}
	s.Known, s.Opened, s.Reused, s.Inherited, s.Settled = known, opened, reused, inherited, settled
	return s
}

// A tenure is one claim to a seat. An answer or a copy counts only for the tenure in which it was
// given: a process that moves to another seat lacks what has been acknowledged there.
type tenure struct {
	seat                  string
	era, version, process uint64
}

func (s *seat) tenure() tenure { return tenure{s.ID, s.Era, s.Version, s.Process} }

// A standing is what a process tells its peers.
type standing struct {
	Process  uint64
	Counting bool
	Seats    []seat
	Servers  []string // all others that it knows of, if [Config.missesClaims]
}

// tenure returns the sender's, or zero if it has no seat.
func (s *standing) tenure() tenure {
	if i := slices.IndexFunc(s.Seats, func(o seat) bool { return o.Process == s.Process && !o.Vacant }); i >= 0 {
		return s.Seats[i].tenure()
	}
	return tenure{}
}

type seating struct {
	seats    []seat // by ID
	process  uint64
	claimed  string // the ID of this process's seat, or empty
	counting bool
	forced   bool

	waitingFor string
	copies     uint64 // asked for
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
		if s := &t.seats[i]; !s.Vacant && in(s) {
			weight += s.Weight
		}
	}
	return weight
}

func (t *seating) era() (era uint64) {
	for i := range t.seats {
		era = max(era, t.seats[i].Era)
	}
	return era
}

func (t *seating) taken() (weight int) {
	for i := range t.seats {
		if t.seats[i].taken() {
			weight += t.seats[i].Weight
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
		case view.CheckName(s.Holder) != nil || s.ID == "" || s.Weight < 1 || s.Weight > MaxWeight || max(s.Version, s.Era, s.Inherited, s.Settled.Number) >= 1<<62:
		case ok:
			l.seats[i] = l.seats[i].merge(s)
		case len(l.seats) < maxSeats:
			l.seats = slices.Insert(l.seats, i, s)
		}
	}
	l.widen()
}

// widen keeps the quorums meeting if a FORCE has given out votes that an absent server had given out too.
func (l *layer) widen() {
	excess := -l.cfg.Total
	for i := range l.seats {
		if l.seats[i].Known {
			excess += l.seats[i].Weight
		}
	}
	if c := &l.cfg; excess > 0 {
		c.Total, c.Read, c.Write = c.Total+excess, c.Read+excess, c.Write+excess
		l.port.Log().Warn("a FORCE has made more votes, so the quorums are larger", "total", c.Total, "read", c.Read, "write", c.Write)
	}
}

func (l *layer) tellAll() {
	for _, p := range l.peers {
		l.tell(p.ID)
	}
	l.reviewer.Schedule()
}

func (l *layer) tell(to view.ID) {
	l.send(to, codec.Encode(standing{l.process, l.counting, l.seats, l.servers()}), kindStanding)
}

// servers returns the names that go in a standing, sorted.
func (l *layer) servers() []string {
	if !l.cfg.missesClaims() {
		return nil
	}
	names := slices.Clone(l.reach.Absent)
	for _, p := range l.reach.Others {
		names = append(names, p.Name)
	}
	slices.Sort(names)
	return names
}

func (l *layer) onStanding(from *peer, msg stack.Message) {
	s, err := codec.Decode[standing](msg)
	if err != nil {
		return
	}
	l.put(s.Seats...)
	counted := from.counting && from.tenure == s.tenure()
	from.process, from.counting, from.tenure, from.servers = s.Process, s.Counting, s.tenure(), s.Servers
	if s.Counting && !counted {
		l.repeatTo(from)
	}
	l.reviewer.Schedule()
}

// claim begins a tenure, which has to earn its vote whatever the process has had before.
func (l *layer) claim(s seat) {
	if s.Known && s.Holder != l.reach.Self.Name {
		s.Inherited = s.Version + 1
	}
	l.copyAfresh()
	s.Version, s.Holder, s.Process, s.Weight, s.Vacant = s.Version+1, l.reach.Self.Name, l.process, l.cfg.Weight, false
	s.Reused = s.Reused || s.Known
	l.claimed, l.counting = s.ID, false
	l.put(s)
}

// vacate frees the seats of servers that have left, or have been forgotten.
func (l *layer) vacate(gone func(*seat) bool) {
	for _, s := range slices.Clone(l.seats) {
		if !s.Vacant && gone(&s) {
			s.Version, s.Vacant = s.Version+1, true
			l.put(s)
		}
	}
}

// unlisted returns the holders that the mesh does not know of. It may be late, or their claims may
// have arrived after they were forgotten, so only an operator can free their seats.
func (l *layer) unlisted() (names []string) {
	for _, s := range l.seats {
		if !s.Vacant && s.Holder != l.reach.Self.Name && !lists(&l.reach, s.Holder) {
			names = append(names, s.Holder)
		}
	}
	return names
}

func (l *layer) onForget(e view.Forget) {
	if !slices.Contains(l.unlisted(), e.Name) {
		stack.Down(l.port, e)
		return
	}
	l.vacate(func(s *seat) bool { return s.Holder == e.Name })
	stack.Up(l.port, view.Forgotten{})
}
