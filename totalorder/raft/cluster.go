package raft

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A cluster is what a process knows of its group's servers: which they are, and which it can reach.
type cluster struct {
	*environment
	peers    *peerTable
	contacts membership.Contacts

	config   configuration // the latest that Raft has applied
	configAt entryID       // a committed entry, at or after the one with that configuration
	// storedConfig is the latest that a restart would come back to. It is the one that hellos carry.
	storedConfig configuration
	// removed is true once a configuration has taken this server's vote away.
	removed bool

	suspected []view.ID // the incarnations in the view that the failure detector suspects
}

// hasConfig reports whether the process has any of its group's state.
func (c *cluster) hasConfig() bool { return c.config.Version != 0 }

// setConfig moves on to a committed configuration.
func (c *cluster) setConfig(next configuration) {
	c.removed = c.isRemovedBy(&next)
	c.config = next
}

// isRemovedBy reports whether a later configuration leaves out this server, which has been a voter.
func (c *cluster) isRemovedBy(later *configuration) bool {
	wasVoter := c.removed || c.isVoter()
	return wasVoter && !later.lists(c.self.server)
}

// clearConfig leaves the process with no configuration, as it is when it joins a group.
func (c *cluster) clearConfig() {
	c.config = configuration{}
	c.storedConfig = configuration{}
	c.removed = false
}

// markStored records that the disk has synced a configuration.
func (c *cluster) markStored(config configuration) {
	if config.Group == c.self.group {
		c.storedConfig = config
	}
	c.tasks.review.Schedule()
}

// isVoter reports whether this server is one.
func (c *cluster) isVoter() bool { return c.config.isVoter(c.self.server) }

// bestInformed returns the hello with the latest configuration of this process's group, or nil.
func (c *cluster) bestInformed() *hello {
	hellos := c.peers.hellos(func(h *hello) bool { return h.hasStateOf(c.self.group) })
	if len(hellos) == 0 {
		return nil
	}
	return slices.MaxFunc(hellos, func(a, b *hello) int { return cmp.Compare(a.Config.Version, b.Config.Version) })
}

// latestConfig returns the latest configuration that the process has heard of, which may be ahead
// of its own log.
func (c *cluster) latestConfig() *configuration {
	h := c.bestInformed()
	if h != nil && h.Config.Version > c.config.Version {
		return h.Config
	}
	return &c.config
}

// isListed reports whether this server is in its own configuration and in the latest. A learner
// that was dropped gets no more entries, and so hears of that only in a hello.
func (c *cluster) isListed() bool {
	return c.config.lists(c.self.server) && c.latestConfig().lists(c.self.server)
}

// successorGroup returns a hello from a group that FORCE has made from this one, or nil.
func (c *cluster) successorGroup() *hello {
	return c.peers.firstHello(func(h *hello) bool {
		return h.hasStateOfOtherThan(c.self.group) && h.Config.wasForcedFrom(c.self.group)
	})
}

// hear records a sign of life. It returns nil if there are too many peers, or if the server is
// alive at another address, so that this can only be a copy of its directory.
func (c *cluster) hear(id serverID, addr netip.AddrPort) *peer {
	s := c.config.find(id)
	if s != nil && s.Addr != addr && c.isLinked(s) {
		return nil
	}
	return c.peers.hear(id, addr, s != nil)
}

// addrOf returns the last known address of a server, or the zero address.
func (c *cluster) addrOf(id serverID) netip.AddrPort {
	if p := c.peers.find(id); p != nil {
		return p.addr
	}
	if s := c.config.find(id); s != nil {
		return s.Addr
	}
	if h := c.bestInformed(); h != nil && h.Config.lists(id) {
		return h.Config.find(id).Addr
	}
	return netip.AddrPort{}
}

// announcePeers has the layers below keep links to all in the view, and watch them. A process outside
// the view needs that too, since as the leader it has to know who is gone.
func (c *cluster) announcePeers() {
	peers := layers.Peers{Self: c.self.member.ID}
	for _, s := range c.config.Servers {
		if s.inView() && s.ID != c.self.server {
			peers.Others = append(peers.Others, s.member())
		}
	}
	c.suspected = slices.DeleteFunc(c.suspected, func(id view.ID) bool { return !c.config.hasIncarnation(id) })
	stack.Down(c.port, peers)
}

// announceVoters tells the simulator's checks who has a vote.
func (c *cluster) announceVoters() {
	stack.Up(c.port, membership.Voters{
		Group:   c.self.group,
		Version: c.config.Version,
		Self:    uint64(c.self.server),
		All:     c.config.confState().Voters,
	})
}

func (c *cluster) noteSuspicion(s layers.Suspicion) {
	c.suspected = slices.DeleteFunc(c.suspected, func(id view.ID) bool { return id == s.Peer })
	if s.Suspected && c.config.hasIncarnation(s.Peer) {
		c.suspected = append(c.suspected, s.Peer)
	}
}

func (c *cluster) suspects(s *server) bool { return slices.Contains(c.suspected, s.Incarnation) }

// isLinked reports whether a server shares the view with this one, and is not suspected.
func (c *cluster) isLinked(s *server) bool { return c.self.admitted && s.inView() && !c.suspects(s) }

// inReach reports whether this process can talk to a server, both ways. Within the view the failure
// detector says so, and outside it the hellos do.
func (c *cluster) inReach(s *server) bool {
	if s.ID == c.self.server || c.isLinked(s) {
		return true
	}
	if c.peers.exchangesHellos(s.ID) && c.peers.helloOf(s.ID).Group == c.self.group {
		return true
	}
	// While a server catches up over a slow link, the answers to hellos come late.
	sharesView := c.self.admitted && s.inView()
	return !sharesView && c.peers.hasResponded(s.ID)
}

func (c *cluster) outOfReach(s *server) bool { return !c.inReach(s) }

// hasQuorum reports whether a majority of the voters is in reach.
func (c *cluster) hasQuorum() bool { return c.config.quorum(c.inReach) }

func (c *cluster) unreachedVoters() []serverID {
	var ids []serverID
	for _, s := range c.config.Servers {
		if s.IsVoter && c.outOfReach(&s) {
			ids = append(ids, s.ID)
		}
	}
	return ids
}

// explainAbsences says why each voter that is out of reach is so.
func (c *cluster) explainAbsences() []view.Unreached {
	var unreached []view.Unreached
	for _, s := range c.latestConfig().Servers {
		if s.IsVoter && c.outOfReach(&s) {
			unreached = append(unreached, c.explainAbsence(&s))
		}
	}
	return unreached
}

func (c *cluster) explainAbsence(s *server) view.Unreached {
	m := view.Member{Name: s.Name, Addr: s.Addr}
	if s.Addr == c.self.member.Addr {
		return membership.Gone(m, "this server is in its place, with another directory or an empty one")
	}
	inItsPlace := c.peers.firstHello(func(h *hello) bool { return h.From.Addr == s.Addr && h.Server != s.ID })
	if inItsPlace != nil {
		return membership.Gone(m, "a server with another directory, or an empty one, answers there")
	}
	return c.contacts.Unreached(m)
}

// checkRemoval says why the group could not go on without a server, or returns nil.
func (c *cluster) checkRemoval(id serverID) error {
	rest := configuration{Servers: c.config.serversWithout(id)}
	if rest.voters() == 0 {
		return errors.New("it is the only voter")
	}
	if !rest.quorum(c.inReach) {
		return errors.New("without it, no majority of the voters would be in reach; first forget those that are absent")
	}
	return nil
}
