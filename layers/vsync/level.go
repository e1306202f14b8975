package vsync

import "github.com/pilha-go/pilha/internal/level"

// The feature level is part of the charter, so it rises by a view change. A coordinator of the
// first release would drop what it does not know from a charter. So while the level could rise,
// each process says afresh in every view, in its standing, what it supports.

// nextLevel returns the level of the next view. It rises only if all who decide that view, and
// all who ask to join it, support the new level, and no server seems to be missing.
func (l *layer) nextLevel() int {
	e := l.cur
	if e.level >= l.supported || len(e.View.Members) < e.Expect || l.older.Any(l.ticks) {
		return e.level
	}
	common := l.supported
	for _, p := range e.peers {
		common = min(common, p.standing.Supports.Level())
	}
	for _, r := range e.requests {
		common = min(common, r.Supports.Level())
	}
	return max(common, e.level)
}

// noteRelease records what a process supports.
func (l *layer) noteRelease(name string, supports level.Announcement) {
	l.older.Meet(name, supports.Level() < l.supported, l.ticks+l.timeouts.Return)
}

// noteReleasesInView runs at every tick. A process that has said nothing in a view that has
// lasted a tick counts as an earlier release, until it does.
func (l *layer) noteReleasesInView() {
	e := l.cur
	if e.level >= l.supported {
		return
	}
	for _, p := range e.peers {
		l.noteRelease(p.Name, p.standing.Supports)
	}
}
