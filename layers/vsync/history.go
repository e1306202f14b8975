package vsync

import "github.com/pilha-go/pilha/view"

// history remembers, across incarnations, which group a process has been in and how much of that
// group's state it has. That decides which group it may join, and where a FORCE would lose least.
//
// Where a method takes the current view, that is nil while the process is outside.
type history struct {
	proc *process

	// lastConfig is the latest configuration known of the group that excluded the process, or nil.
	lastConfig *configuration
	// excludedAt is how far the process's state went when it was last excluded with one, or nil.
	excludedAt *statePosition
	// caughtUp is set once this incarnation, which was admitted as a joiner, has the group's state.
	caughtUp bool

	ahead processAhead
}

// A statePosition says how far a process's state goes: into which view, and how many casts into it.
type statePosition struct {
	Group     view.GroupID
	Number    uint64
	Delivered uint64
}

// before compares two positions in one group.
func (p *statePosition) before(other *statePosition) bool {
	if p.Number != other.Number {
		return p.Number < other.Number
	}
	return p.Delivered < other.Delivered
}

// A processAhead is a process that is no member and has a later state than this one. It is therefore
// the better place for a FORCE.
type processAhead struct {
	view.Member
	position  statePosition
	expiresAt int // the tick at which its hello is too old to go by
}

// excluded records that the group has gone on from the current view to a later configuration.
func (h *history) excluded(current *viewState, later *configuration) {
	h.excludedAt = h.position(current)
	h.caughtUp = false
	h.lastConfig = later
}

// keepIfLater replaces lastConfig by a later configuration of the same group.
func (h *history) keepIfLater(config *configuration) {
	if h.lastConfig != nil && config.isLaterThan(h.lastConfig) {
		h.lastConfig = config
	}
}

// knowsLaterThan reports whether the process has heard of a later view of config's group.
func (h *history) knowsLaterThan(config *configuration) bool {
	return h.lastConfig != nil && h.lastConfig.isLaterThan(config)
}

// mayJoin reports whether the process may join config's group. A process that has been in a group
// joins only that group, or one forced from it.
func (h *history) mayJoin(config *configuration) bool {
	if h.lastConfig == nil {
		return true
	}
	own := h.lastConfig.View.Group
	return config.View.Group == own || config.Parent == own
}

// position returns how far the process's state goes, or nil if it has never had the group's state.
func (h *history) position(current *viewState) *statePosition {
	if current == nil {
		return h.excludedAt
	}
	if !current.isMember() && !h.caughtUp {
		return h.excludedAt
	}
	v := &current.config.View
	return &statePosition{Group: v.Group, Number: v.Number, Delivered: current.casts.deliveredCount()}
}

// isBehind reports whether the process is no member, and its state is before a position in its group.
func (h *history) isBehind(current *viewState, theirs *statePosition) bool {
	if current.isMember() {
		return false
	}
	config := h.lastConfig
	if current != nil {
		config = current.config
	}
	if config == nil || config.View.Group != theirs.Group {
		return false
	}
	own := h.position(current)
	return own == nil || own.Group != theirs.Group || own.before(theirs)
}

// noteHello remembers a hello's sender if it is ahead of this process, and no other is further ahead.
func (h *history) noteHello(current *viewState, from *hello) {
	if from.Position == nil || !h.isBehind(current, from.Position) {
		return
	}
	if known := h.whoIsAhead(current); known != nil && from.Position.before(&known.position) {
		return
	}
	h.ahead = processAhead{
		Member:    from.From,
		position:  *from.Position,
		expiresAt: h.proc.ticks + h.proc.timeouts.Hello,
	}
}

// whoIsAhead returns a process in reach that has a later state than this one, or nil.
func (h *history) whoIsAhead(current *viewState) *processAhead {
	if h.proc.ticks >= h.ahead.expiresAt || !h.isBehind(current, &h.ahead.position) {
		return nil
	}
	return &h.ahead
}

// whereToForce is for a process that is outside and hears no member. It names the server on which an
// operator should use FORCE: one that is ahead, or else this one.
func (h *history) whereToForce() string {
	if ahead := h.whoIsAhead(nil); ahead != nil {
		return ahead.Name
	}
	return h.proc.self.Name
}
