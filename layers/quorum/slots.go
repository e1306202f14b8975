package quorum

import (
	"cmp"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/view"
)

// maxSlots bounds the table, which also keeps the reservations that were withdrawn.
const maxSlots = 2 * view.MaxMembers

// A ballot is one attempt to take a slot. The process breaks ties.
type ballot struct{ Number, Process uint64 }

func (b ballot) compare(other ballot) int {
	return cmp.Or(cmp.Compare(b.Number, other.Number), cmp.Compare(b.Process, other.Process))
}

// An epoch is one process's hold on a slot. Epochs are ordered by their first four fields in turn, and
// the later of two replaces the other.
type epoch struct {
	// Generation is raised by a FORCE.
	Generation uint64 `msgpack:"Era"`
	// Granted is set once the holders of all other slots have seen this slot, so that its weight is given
	// out for good. Until then the epoch is a reservation, which may be withdrawn.
	Granted bool `msgpack:"Known"`
	Ballot  ballot
	// Vacant is set once the process has stopped, or has given the slot up.
	Vacant bool

	Holder string // the name of the process's server
	Weight int
}

func (e epoch) compare(other epoch) int {
	return cmp.Or(
		cmp.Compare(e.Generation, other.Generation),
		cmp.Compare(codec.Flag(e.Granted), codec.Flag(other.Granted)),
		e.Ballot.compare(other.Ballot),
		cmp.Compare(codec.Flag(e.Vacant), codec.Flag(other.Vacant)),
	)
}

// process returns the process that holds the slot in this epoch, or did.
func (e epoch) process() uint64 { return e.Ballot.Process }

// reserved reports whether the epoch is a reservation that has not been withdrawn.
func (e epoch) reserved() bool { return !e.Granted && !e.Vacant }

// taken reports whether the epoch uses up some of the total weight.
func (e epoch) taken() bool { return e.Granted || e.reserved() }

// A slot is a share of the votes, which one process at a time may cast.
type slot struct {
	ID         string
	Epoch      epoch  `msgpack:"Tenure"`
	HighestBid ballot `msgpack:"Bid"`

	// Active says that all other slots have seen that this one is granted, and a process has voted in it.
	// It is never unset.
	Active bool `msgpack:"Opened"`
	// Inherited says that an earlier process may have acknowledged writes in this slot. It is never unset.
	Inherited bool `msgpack:"Reused"`
}

// merge returns the slot as known to a process that has seen both copies of it.
func (s slot) merge(other slot) slot {
	if other.Epoch.compare(s.Epoch) > 0 {
		s.Epoch = other.Epoch
	}
	if other.HighestBid.compare(s.HighestBid) > 0 {
		s.HighestBid = other.HighestBid
	}
	s.Active = s.Active || other.Active
	s.Inherited = s.Inherited || other.Inherited
	return s
}

func (s *slot) valid() bool {
	e := &s.Epoch
	named := s.ID != "" && view.CheckName(e.Holder) == nil
	weighted := e.Weight >= 1 && e.Weight <= MaxWeight
	return named && weighted && max(e.Generation, e.Ballot.Number, s.HighestBid.Number) < counterLimit
}

// usedBefore reports whether writes may have been acknowledged in the slot before the given process's request.
func (s *slot) usedBefore(process uint64) bool {
	grantedToAnother := s.Epoch.Granted && s.Epoch.process() != process
	return s.Inherited || s.Active || grantedToAnother
}

// A position is the slot that a process holds or bids for, and the epoch that it sees there. What the
// process says counts for that slot only while the receiver's table shows the same epoch.
type position struct {
	slotID string
	epoch  epoch
}

func (s *slot) position() position { return position{slotID: s.ID, epoch: s.Epoch} }

// A slotTable is the slots that a process knows of, sorted by ID.
type slotTable []slot

func (t slotTable) search(id string) (index int, found bool) {
	return slices.BinarySearchFunc(t, id, func(s slot, id string) int { return cmp.Compare(s.ID, id) })
}

// get returns the slot of that ID, or the zero slot.
func (t slotTable) get(id string) slot {
	if i, found := t.search(id); found {
		return t[i]
	}
	return slot{}
}

// merge takes in slots, and reports whether that has changed the table.
func (t *slotTable) merge(slots ...slot) (changed bool) {
	for _, s := range slots {
		if !s.valid() {
			continue
		}
		i, found := t.search(s.ID)
		if found {
			merged := (*t)[i].merge(s)
			changed = changed || merged != (*t)[i]
			(*t)[i] = merged
		} else if len(*t) < maxSlots {
			*t = slices.Insert(*t, i, s)
			changed = true
		}
	}
	return changed
}

// generation returns the highest generation of any slot.
func (t slotTable) generation() uint64 {
	var highest uint64
	for i := range t {
		highest = max(highest, t[i].Epoch.Generation)
	}
	return highest
}

// weigh returns the weight of the slots that match.
func (t slotTable) weigh(matches func(*slot) bool) int {
	weight := 0
	for i := range t {
		if matches(&t[i]) {
			weight += t[i].Epoch.Weight
		}
	}
	return weight
}

func (t slotTable) grantedWeight() int { return t.weigh(func(s *slot) bool { return s.Epoch.Granted }) }
func (t slotTable) takenWeight() int   { return t.weigh(func(s *slot) bool { return s.Epoch.taken() }) }
func (t slotTable) occupiedWeight() int {
	return t.weigh(func(s *slot) bool { return !s.Epoch.Vacant })
}

// takenBy returns the first slot that is granted to a name, or reserved for it.
func (t slotTable) takenBy(name string) (s slot, found bool) {
	for i := range t {
		if t[i].Epoch.Holder == name && t[i].Epoch.taken() {
			return t[i], true
		}
	}
	return slot{}, false
}

// vacancy returns a granted slot of the given weight that is vacant, and whose ID is not among those
// to avoid. It prefers an active slot, because taking one does not need every other server.
func (t slotTable) vacancy(weight int, avoid []string) (best slot, found bool) {
	for _, s := range t {
		fits := s.Epoch.Granted && s.Epoch.Vacant && s.Epoch.Weight == weight
		if !fits || slices.Contains(avoid, s.ID) {
			continue
		}
		if s.Active {
			return s, true
		}
		if !found {
			best = s
			found = true
		}
	}
	return best, found
}

// unusedSlot returns a slot that has no weight yet: either a new one, or one whose reservation was
// withdrawn. Its ID is the name, with as many primes after it as that takes.
func (t slotTable) unusedSlot(name string) slot {
	for id := name; ; id += "'" {
		i, found := t.search(id)
		if !found {
			return slot{ID: id}
		}
		if !t[i].Epoch.taken() {
			return t[i]
		}
	}
}
