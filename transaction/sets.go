package transaction

import "strconv"

// A Level is how far a transaction is isolated from others. At every level, a transaction reads
// only what has been committed. If two concurrent transactions write the same item, one is aborted.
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
	notes      map[Key]note
	reads      int  // how many keys have been read
	everything bool // there were more than maxReads of them

	// These let Doomed go on from where it stopped.
	passed   int    // how many checks it has found to hold
	passedAt uint64 // the history's position when it last started from the first check
	credit   int    // how many checks it may repeat
}

// A note says what the transaction has done with one key.
type note struct {
	checked bool   // the key is in Sets.checks
	changed bool   // the key is in Sets.changes
	read    bool   // at Cursor, the item has been fetched
	readAt  uint64 // the position of the last fetch
}

// NewSets returns the empty sets of a transaction that begins at a position.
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
	if s.level != Serializable {
		return
	}
	s.countRead(s.notes[k])
	if !s.everything {
		s.Rely(k, at)
	}
}

// Fetch is Read for an item whose whole value the program is given. At Cursor, a later
// write to it is then checked from this position.
func (s *Sets) Fetch(k Key, at uint64) {
	if s.level != Cursor {
		s.Read(k, at)
		return
	}
	n := s.notes[k]
	s.countRead(n)
	if !s.everything {
		n.read = true
		n.readAt = at
		s.notes[k] = n
	}
}

// countRead counts the read of a key with that note, unless the key has been read before.
func (s *Sets) countRead(n note) {
	if n.checked || n.read {
		return
	}
	if s.reads == maxReads {
		s.everything = true
	}
	s.reads++
}

// Rely notes a read that every level protects, since the application's integrity
// depends on it.
func (s *Sets) Rely(k Key, at uint64) {
	if n := s.notes[k]; !n.checked {
		s.checks = append(s.checks, Check{k, at})
		n.checked = true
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

// Touch notes a change that conflicts with transactions that read the key, but not with others
// that touch it. Adding an entry to an index is an example.
func (s *Sets) Touch(k Key) {
	if n := s.notes[k]; !n.changed {
		s.changes = append(s.changes, k)
		n.changed = true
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
	const (
		headerSize     = 32
		changeSize     = 8
		checkSize      = KeySize - changeSize
		shortCheckSize = 9 // a key and one byte, for a check that counts from the beginning
	)
	size := headerSize + len(s.changes)*changeSize
	if s.level == Serializable {
		// Every further read may add a check, and all checks are short.
		readsLeft := maxReads - min(s.reads, maxReads)
		return size + (len(s.checks)+readsLeft)*shortCheckSize
	}
	return size + len(s.checks)*checkSize
}

// Doomed reports whether certification is sure to fail. The history must reach back to the
// transaction's beginning. A transaction that has changed nothing is not certified, and so is
// never doomed.
//
// Doomed is meant to be called at each operation. To keep that cheap, it repeats the earlier checks
// of a large transaction only now and then, and so may notice a conflict late.
func (s *Sets) Doomed(h *History) bool {
	const creditPerCall = 64
	if len(s.changes) == 0 {
		return false
	}
	s.credit += creditPerCall
	historyHasGrown := s.passedAt != h.Position()
	if historyHasGrown && s.credit >= s.passed {
		s.passed = 0
		s.passedAt = h.Position()
		s.credit = 0
	}
	checks, everything := s.Checks()
	for s.passed < len(checks) {
		if !h.Holds(checks[s.passed]) {
			return true
		}
		s.passed++
	}
	return everything && h.Position() > s.begin
}
