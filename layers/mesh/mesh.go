package mesh

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const defaultForgetAfter = 24 * time.Hour

// Config sets up the layer.
type Config struct {
	// Name must be unique in the group. The default is the process's address.
	Name string
	// Expect, if set, has the group founded once that many processes see each other. It must exceed
	// half of the processes that are started. Without it, a process founds a group if it has no seeds.
	Expect int
	// Service is the HOST:PORT at which this process's clients connect, for its peers to
	// pass on. A host that stands for all interfaces becomes the process's address.
	Service string
	// ForgetAfter is how long a server may be absent before a majority forgets it. The default is a
	// day. It applies only to groups in memory: a group with storage forgets a server only when it is
	// told to.
	ForgetAfter time.Duration
}

func (c *Config) check() error {
	if c.Name != "" {
		if err := view.CheckName(c.Name); err != nil {
			return fmt.Errorf("the name: %w", err)
		}
	}
	if c.Service != "" {
		_, isHostPort := address.Reachable(c.Service, netip.IPv4Unspecified())
		if !isHostPort || !validService(c.Service) {
			return fmt.Errorf("the service %q is not HOST:PORT", c.Service)
		}
	}
	if c.Expect < 0 || c.Expect > view.MaxMembers || c.ForgetAfter < 0 {
		return fmt.Errorf("the number to expect must be from 0 to %d, and the time to forget not negative",
			view.MaxMembers)
	}
	return nil
}

// selfID is the ID of this process in a Reach. The IDs of its sessions follow.
const selfID view.ID = 1

type layer struct {
	cfg      Config
	profile  stack.Settings // the settings that this process was started with
	port     *stack.Port
	timeouts timeouts.Timeouts
	ticker   *stack.Timer
	ticks    int

	group     group
	admission admission
	bootstrap bootstrap
	members   memberList
	store     store
	upgrade   upgrade
	contacts  membership.Contacts
	reporter  membership.StatusReporter

	// The states that the process has reached. See the package comment.
	joined   bool
	opened   bool
	caughtUp bool

	// unconfirmed is set while no other server is known to have this one in its member list.
	unconfirmed bool
	// connecting is set from the tick renewedAt, at which the process renewed its links, until all
	// its sessions have opened or it has waited long enough for them.
	connecting    bool
	renewedAt     int
	lastSessionID view.ID
}

// A group is what all its servers have in common.
type group struct {
	id       view.GroupID   // zero while the process is searching
	settings stack.Settings // they include the feature level
}

func (g *group) known() bool { return g.id != 0 }
func (g *group) level() int  { return level.Of(g.settings) }

// New returns the layer.
func New(cfg Config) stack.Layer {
	cfg.ForgetAfter = cmp.Or(cfg.ForgetAfter, defaultForgetAfter)
	return &layer{cfg: cfg, upgrade: newUpgrade(), lastSessionID: selfID}
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "mesh",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery},
		Provides: []stack.Guarantee{layers.Membership, layers.Mesh},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.check(); err != nil {
		return err
	}
	l.port = p
	l.store.durable = p.Has(layers.Storage)
	membership.DeclareEnds(p, membership.SendsOnly)

	stack.OnUp(p, func(e level.Limit) { l.upgrade.supported = e.Level })
	stack.OnUp(p, l.onBound)
	stack.OnUp(p, l.onMounted)
	stack.OnUp(p, l.onCommitted)
	stack.OnUp(p, func(c layers.Contacts) {
		seedsChanged := l.contacts.Update(c)
		if seedsChanged {
			l.sendHellos()
		}
	})
	l.contacts.FollowAnnouncements(p)
	stack.OnUp(p, l.contacts.Failed)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onSuspicion)
	stack.OnUp(p, func(e layers.Severed) {
		if peer := l.members.byLink(e.Peer); peer != nil {
			peer.link.severed = true
		}
	})

	stack.OnDown(p, l.onSend)
	stack.OnDown(p, l.onOpen)
	stack.OnDown(p, func(e layers.Break) {
		if peer := l.members.bySession(e.Peer); peer != nil {
			l.restartSession(peer)
		}
	})
	stack.OnDown(p, l.onForget)
	stack.OnDown(p, l.onShutdown)
	stack.OnDown(p, func(view.CaughtUp) {
		l.caughtUp = true
		l.report()
	})
	stack.OnDown(p, func(view.Force) {
		stack.Up(p, view.Forced{Err: errors.New("this group needs no majority, so there is nothing to force")})
	})

	measure(p, &l.members, &l.reporter)
	l.ticker = p.NewTimer(l.onTick)
	p.OnStart(func() error {
		l.profile = append(stack.Settings{l.store.setting()}, p.Profile()...)
		return nil
	})
	return nil
}

// onBound gives the process its identity, once the transport has an address.
func (l *layer) onBound(b layers.Bound) {
	l.timeouts = timeouts.From(b.SuspectAfter)
	l.ticker.Every(l.timeouts.Tick)

	service, _ := address.Reachable(l.cfg.Service, b.Addr.Addr())
	l.members.self = entry{
		Name:    cmp.Or(l.cfg.Name, b.Addr.String()),
		Addr:    b.Addr,
		Service: service,
		Process: randomID(l.port),
	}
	l.report()
	stack.Up(l.port, b)
	if l.store.earlyMount != nil {
		l.onMounted(*l.store.earlyMount)
	}
}

func (l *layer) onTick() {
	l.ticks++
	l.sendHellos()
	l.advanceJoin()
	if l.opened {
		l.gossip()
		l.forgetLongAbsent()
		l.raiseLevel()
		if l.connecting && l.ticks-l.renewedAt >= l.listenTicks() {
			l.connecting = false
			l.publishReach()
		}
	}
	l.report()
}

func (l *layer) onOpen(layers.Open) {
	if l.joined && !l.opened {
		l.opened = true
		l.renewLinks(l.members.self.Version)
	}
}

// onShutdown has a process without storage tell its peers that it is gone, as it leaves nothing behind.
func (l *layer) onShutdown(e stack.Shutdown) {
	if l.opened && !l.store.durable {
		l.members.self.Gone = true
		l.broadcastEntry(l.members.self)
	}
	stack.Down(l.port, e)
}

// listenTicks returns how long it takes for every running server to have answered a hello.
func (l *layer) listenTicks() int { return l.timeouts.Listen(l.members.self.Addr) }

// refuse stops the stack, because this process cannot be part of the group.
func refuse(p *stack.Port, format string, args ...any) {
	p.Fail(&view.RefusedError{Reason: fmt.Sprintf(format, args...)})
}

// randomID returns a random number that is not zero.
func randomID(p *stack.Port) uint64 { return max(p.Rand().Uint64(), 1) }
