package vsync

import "github.com/pilha-go/pilha/internal/level"

// featureLevels decides when the group's feature level may rise.
//
// The level is part of the configuration, so it rises by a view change. What each process supports
// cannot be kept there too, because a coordinator of the first release drops the fields that it does
// not know. So while the level could rise, each process says what it supports afresh in every view,
// in its member report.
type featureLevels struct {
	proc  *process
	older level.Older // the servers that were lately seen to run an earlier release
}

// next returns the level of the next view. The level rises only if all who decide that view, and all
// who ask to join it, support the new level, and no server seems to be missing.
func (f *featureLevels) next(peers *participants, requests []joinRequest) int {
	if peers.level >= f.proc.supported {
		return peers.level
	}
	serverIsMissing := len(peers.config.View.Members) < peers.config.Expect
	if serverIsMissing || f.older.Any(f.proc.ticks) {
		return peers.level
	}
	common := f.proc.supported
	for _, p := range peers.inView {
		common = min(common, p.report.Supports.Level())
	}
	for _, r := range requests {
		common = min(common, r.Supports.Level())
	}
	return max(common, peers.level)
}

// note records what a server supports. An earlier release is remembered for as long as the group
// allows an excluded server to come back.
func (f *featureLevels) note(name string, supports level.Announcement) {
	isOlder := supports.Level() < f.proc.supported
	f.older.Meet(name, isOlder, f.proc.ticks+f.proc.timeouts.Return)
}

// noteView runs at every tick. A process that has not said what it supports by a view's first tick
// counts as an earlier release, until it does.
func (f *featureLevels) noteView(peers *participants) {
	if peers.level >= f.proc.supported {
		return
	}
	for _, p := range peers.inView {
		f.note(p.Name, p.report.Supports)
	}
}
