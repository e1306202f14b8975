package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// maxUnseeded bounds configuration.Unseeded, because members dial those addresses at every tick.
const maxUnseeded = 4

// A configuration is the value that a view change decides: the next view, and everything else that
// its members must agree on.
type configuration struct {
	View view.View
	// Cut ends the previous view. For each process of that view, in order, it says how many of that
	// process's casts are delivered.
	Cut []uint64
	// Expect is the largest Config.Expect of any process that the group has admitted.
	Expect int
	// Unseeded has the addresses of processes that were started without seeds. If one restarts, the
	// group must reach it before it bootstraps a second group.
	Unseeded []netip.AddrPort `msgpack:"Founders"`
	// Parent is the group that this one was forced from. A process that was left behind in one of
	// the parent's views, up to number ParentView, gives the parent up and joins this group.
	Parent     view.GroupID
	ParentView uint64
	// Witnesses vote on the next view, together with the members.
	Witnesses []view.Member `msgpack:",omitempty"`
}

// published returns the view as the layers above see it, with the feature level in its own field
// and not among the settings.
func (c *configuration) published() view.View {
	v := c.View
	v.Level = level.Of(c.View.Settings)
	v.Settings = level.Unmark(c.View.Settings)
	return v
}

// level returns the group's feature level.
func (c *configuration) level() int { return level.Of(c.View.Settings) }

// voters returns the members, and then the witnesses.
func (c *configuration) voters() []view.Member { return slices.Concat(c.View.Members, c.Witnesses) }

func (c *configuration) hasWitness(id view.ID) bool {
	return slices.ContainsFunc(c.Witnesses, func(w view.Member) bool { return w.ID == id })
}

// isView reports whether c's view is the one of that group and number.
func (c *configuration) isView(group view.GroupID, number uint64) bool {
	return c.View.Group == group && c.View.Number == number
}

// isLaterThan reports whether c is a later configuration of the same group as other.
func (c *configuration) isLaterThan(other *configuration) bool {
	return c.View.Group == other.View.Group && c.View.Number > other.View.Number
}

// raiseFloor lets the floor follow the number of members up to a majority of Expect. The floor is
// below that majority only after a FORCE, or when a joiner brings a larger Expect.
func (c *configuration) raiseFloor() {
	majority := c.Expect/2 + 1
	c.View.Floor = max(c.View.Floor, min(len(c.View.Members), majority))
}

// addUnseeded adds an address, and drops the oldest if there are too many. It copies the list,
// which the previous configuration shares.
func (c *configuration) addUnseeded(addr netip.AddrPort) {
	if slices.Contains(c.Unseeded, addr) {
		return
	}
	excess := max(0, len(c.Unseeded)+1-maxUnseeded)
	c.Unseeded = append(slices.Clone(c.Unseeded[excess:]), addr)
}

// fork makes c the configuration of a new group, as a FORCE does.
func (c *configuration) fork(group view.GroupID, parentView uint64) {
	c.Parent = c.View.Group
	c.ParentView = parentView
	c.View.Group = group
	c.View.Floor = 0
	c.Witnesses = nil
}

// valid reports whether a configuration from the network is safe to work with.
func (c *configuration) valid() bool {
	if c.View.Group == 0 || c.View.Number == 0 || len(c.View.Members) == 0 {
		return false
	}
	all := c.View.All()
	if len(all) > view.MaxMembers || len(c.Cut) > view.MaxMembers || len(c.Unseeded) > maxUnseeded {
		return false
	}
	if !validExpect(c.Expect) || len(c.Witnesses) > c.Expect {
		return false
	}
	seen := make(map[view.ID]bool, len(all))
	for _, m := range append(all, c.Witnesses...) {
		if !validMember(m) || seen[m.ID] {
			return false
		}
		seen[m.ID] = true
	}
	return true
}

// validOrNil is valid for a field of a message that may be absent.
func validOrNil(c *configuration) bool { return c == nil || c.valid() }

func validMember(m view.Member) bool {
	return m.ID != 0 && m.Addr.IsValid() && view.CheckName(m.Name) == nil
}

func validExpect(expect int) bool { return expect >= 0 && expect <= view.MaxMembers }
