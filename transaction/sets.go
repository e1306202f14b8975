package transaction

import "strconv"

// A Level is how far a transaction is isolated from others. At all of them it reads only
// what has been committed, and of two that write one item at once, one is aborted.
type Level uint8

// The levels.
const (
	// Serializable transactions have the effect of running one after another.
	Serializable Level = iota
	// Snapshot isolation reads one state throughout, but allows write skew: two
	// transactions may each write what the other has read.
	Snapshot
	// Cursor stability reads the latest state each time. An item that is written must
	// not have changed since the transaction last read it.
	Cursor
)

func (l Level) String() string {
	if l > Cursor {
		return "level" + strconv.Itoa(int(l))
	}
	return [...]string{"serializable", "snapshot", "cursor"}[l]
}

// maxReads bounds the reads that are noted one by one. A transaction with more is taken
// to have read everything.
const maxReads = 32 << 10

// A Check says that a key must not have changed after a position.
type Check struct {
	Key   Key
	Since uint64
}

// Sets are what one transaction depends on and what it changes. Each method takes the
// position of the state that the operation has seen.
type Sets struct {
	level      Level
	begin      uint64
	checks     []Check
	changes    []Key
	everything bool
	reads      int
	notes      map[Key]note

	// So many checks have been found to hold at that position.
	passed   int
	passedAt uint64
	credit   int // how many checks Doomed may repeat
}

type note struct {
	checked, changed bool
	read             bool // at Cursor, and last at readAt
	readAt           uint64
}

// NewSets returns those of a transaction that begins at a position.
func NewSets(level Level, begin uint64) *Sets {
	return &Sets{level: level, begin: begin, notes: map[Key]note{}}
}

// Begin returns the position at which the transaction began.
func (s *Sets) Begin() uint64 { return s.begin }

// At returns the position at which the next operation is to read, given the latest.
func (s *Sets) At(latest uint64) uint64 {
	if s.level == Cursor {
		return latest
	}
	return s.begin
}

// Read notes a read, which only Serializable protects.
func (s *Sets) Read(k Key, at uint64) {
	if s.level == Serializable && s.admit(s.notes[k]) {
		s.Rely(k, at)
	}
}

// Fetch is Read for an item whose whole value the program is given. At Cursor, a later
// write to it is then checked from this position.
func (s *Sets) Fetch(k Key, at uint64) {
	if s.level != Cursor {
		s.Read(k, at)
	} else if n := s.notes[k]; s.admit(n) {
		n.read, n.readAt = true, at
		s.notes[k] = n
	}
}

// admit reports whether there is room to note a read.
func (s *Sets) admit(n note) bool {
	if !n.checked && !n.read {
		s.everything = s.everything || s.reads == maxReads
		s.reads++
	}
	return !s.everything
}

// Rely notes a read that every level protects, since the application's integrity
// depends on it.
func (s *Sets) Rely(k Key, at uint64) {
	if n := s.notes[k]; !n.checked {
		n.checked, s.checks = true, append(s.checks, Check{k, at})
		s.notes[k] = n
	}
}

// Write notes a write to an item.
func (s *Sets) Write(k Key, at uint64) {
	n := s.notes[k]
	if s.everything {
		at = s.begin // it may have been read at any time
	} else if n.read {
		at = n.readAt
	}
	if !n.checked {
		s.checks = append(s.checks, Check{k, at})
	}
	if !n.changed {
		s.changes = append(s.changes, k)
	}
	s.notes[k] = note{checked: true, changed: true}
}

// Touch notes a change that concerns those who read the key, and not others who touch
// it: one more entry in an index, say.
func (s *Sets) Touch(k Key) {
	if n := s.notes[k]; !n.changed {
		n.changed, s.changes = true, append(s.changes, k)
		s.notes[k] = n
	}
}

// Checks returns what certification must find to hold. With everything set, nothing at
// all may have been committed since the transaction began.
func (s *Sets) Checks() (checks []Check, everything bool) {
	return s.checks, s.everything && s.level == Serializable
}

// Changes returns the keys that are written or touched.
func (s *Sets) Changes() []Key { return s.changes }

// KeySize is the most that one call of a method adds to [Sets.Size].
const KeySize = 8 + 10 + 8

// Size bounds the bytes that the sets take in a message, however much more is read.
func (s *Sets) Size() int {
	const headers, check = 32, KeySize - 8
	checks := len(s.checks)
	if s.level == Serializable { // its checks all count from the beginning
		return headers + (checks+maxReads-min(s.reads, maxReads))*9 + len(s.changes)*8
	}
	return headers + checks*check + len(s.changes)*8
}

// Doomed reports whether certification is sure to fail, going by a history that reaches
// back to the transaction's beginning. One that has changed nothing needs none, and so is
// never doomed. It is meant to be asked at each operation, so a large transaction is
// looked at only now and then.
func (s *Sets) Doomed(h *History) bool {
	if len(s.changes) == 0 {
		return false
	}
	if s.credit += 64; s.passedAt != h.Position() && s.credit >= s.passed {
		s.passed, s.passedAt, s.credit = 0, h.Position(), 0
	}
	checks, everything := s.Checks()
	for s.passed < len(checks) && h.Holds(checks[s.passed]) {
		s.passed++
	}
	return s.passed < len(checks) || everything && h.Position() > s.begin
}
