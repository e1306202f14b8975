package raft

import "maps"

// loans records which servers are copying a snapshot from this one, so that its file stays for as long
// as they need it. It also records whose copies have been given up.
type loans struct {
	byServer map[serverID]loan
	// refusedUntil has the servers whose copies were too slow, and when each may try again.
	refusedUntil map[serverID]int

	// previous is a snapshot that was on loan when a newer one took its place. Only one is kept.
	previous snapshot
	// previousIsReplaced is true once the newer one is synced, so that a restart no longer needs it.
	previousIsReplaced bool
}

type loan struct {
	file, index uint64 // of the snapshot
	usedAt      int
}

func newLoans() *loans {
	return &loans{byServer: map[serverID]loan{}, refusedUntil: map[serverID]int{}}
}

// lend records that a server has been offered a snapshot, or is still copying it.
func (l *loans) lend(to serverID, s *snapshot, now int) {
	l.byServer[to] = loan{file: s.File, index: s.At.Index, usedAt: now}
}

func (l *loans) lendsTo(id serverID) bool {
	_, lent := l.byServer[id]
	return lent
}

func (l *loans) lendsPreviousTo(id serverID) bool {
	return l.previous.hasFile() && l.byServer[id].file == l.previous.File
}

// indexLentTo returns the index of the snapshot that a server is copying, or zero.
func (l *loans) indexLentTo(id serverID) uint64 { return l.byServer[id].index }

func (l *loans) isOnLoan(file uint64) bool {
	for _, lent := range l.byServer {
		if lent.file == file {
			return true
		}
	}
	return false
}

// expire ends the loans that were last used at that tick or earlier.
func (l *loans) expire(usedBy int) {
	maps.DeleteFunc(l.byServer, func(_ serverID, lent loan) bool { return lent.usedAt <= usedBy })
}

// mayReplace reports whether a new snapshot may take the place of s without breaking a copy.
func (l *loans) mayReplace(s *snapshot) bool { return !l.previous.hasFile() || !l.isOnLoan(s.File) }

// keepIfOnLoan is told of a snapshot that is being replaced, and reports whether its file has to stay.
func (l *loans) keepIfOnLoan(old snapshot) bool {
	if !old.hasFile() || l.previous.hasFile() || !l.isOnLoan(old.File) {
		return false
	}
	l.previous = old
	l.previousIsReplaced = false
	return true
}

// releasePrevious returns the file of the previous snapshot, once, when nobody needs it any more.
func (l *loans) releasePrevious() (file uint64, ok bool) {
	file = l.previous.File
	if !l.previousIsReplaced || l.isOnLoan(file) {
		return 0, false
	}
	l.previous = snapshot{}
	l.previousIsReplaced = false
	return file, true
}

// refuse ends a server's loan, and allows it no other before that tick.
func (l *loans) refuse(id serverID, until int) {
	delete(l.byServer, id)
	l.refusedUntil[id] = until
}

func (l *loans) refuses(id serverID) bool {
	_, refused := l.refusedUntil[id]
	return refused
}

// endRefusalsDue ends the refusals whose time is up.
func (l *loans) endRefusalsDue(now int) {
	maps.DeleteFunc(l.refusedUntil, func(_ serverID, until int) bool { return now >= until })
}

func (l *loans) endAllRefusals() { clear(l.refusedUntil) }
