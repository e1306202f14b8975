package mesh

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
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
	// Expect, if set, has the group founded once that many processes see each other. It
	// must exceed half of those that are started. Otherwise a process founds a group if it
	// has no seeds.
	Expect int
	// Service is the HOST:PORT at which this process's clients connect, for its peers to
	// pass on. A host that stands for all interfaces becomes the process's address.
	Service string
	// ForgetAfter is how long a server may be absent before a majority forgets it. That is
	// for groups in memory; one with storage forgets only when it is told to. The default
	// is a day.
	ForgetAfter time.Duration
}

type layer struct {
	cfg      Config
	port     *stack.Port
	timeouts timeouts.Timeouts
	ticker   *stack.Timer
	ticks    int
	reporter membership.Reporter
	contacts membership.Contacts
	profile  stack.Settings

	self     entry
	group    view.GroupID   // zero until it is found
	settings stack.Settings // with the feature level
	roster
	seeker
	store
	upgrade

	founded  bool // by this process
	admitted bool // the layers above know of the group
	opened   bool
	openedAt int
	pending  bool
	informed bool // it has had a roster from a peer
	stranger bool // no other server is known to have it in its roster
	caughtUp bool
	sessions view.ID // how many there have been, after the ID that stands for this process
}

// selfID is this process's in a Reach.
const selfID view.ID = 1

// New returns the layer.
func New(cfg Config) stack.Layer {
	cfg.ForgetAfter = cmp.Or(cfg.ForgetAfter, defaultForgetAfter)
	l := &layer{cfg: cfg, sessions: selfID}
	l.upgrade = upgrade{supported: level.Latest, toStore: level.First, stored: level.First}
	return l
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "mesh",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery},
		Provides: []stack.Guarantee{layers.Membership, layers.Mesh},
	}
}

func (c *Config) check() error {
	if err := view.CheckName(c.Name); err != nil && c.Name != "" {
		return fmt.Errorf("the name: %w", err)
	}
	if _, ok := address.Reachable(c.Service, netip.IPv4Unspecified()); c.Service != "" && (!ok || !validService(c.Service)) {
		return fmt.Errorf("the service %q is not HOST:PORT", c.Service)
	}
	if c.Expect < 0 || c.Expect > view.MaxMembers || c.ForgetAfter < 0 {
		return fmt.Errorf("the number to expect must be from 0 to %d, and the time to forget not negative", view.MaxMembers)
	}
	return nil
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.check(); err != nil {
		return err
	}
	l.port, l.durable = p, p.Has(layers.Storage)
	stack.OnUp(p, func(e level.Limit) { l.supported = e.Level })
	stack.OnUp(p, l.onBound)
	stack.OnUp(p, l.onMounted)
	stack.OnUp(p, l.onCommitted)
	stack.OnUp(p, func(c layers.Contacts) {
		if l.contacts.Update(c) {
			l.greetAround()
		}
	})
	stack.OnUp(p, l.contacts.Failed)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onSuspicion)
	stack.OnUp(p, l.onSevered)
	stack.OnDown(p, l.onSend)
	stack.OnDown(p, l.onOpen)
	stack.OnDown(p, func(e layers.Break) {
		if s := l.session(e.Peer); s != nil {
			l.startAfresh(s)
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
	l.measure()
	l.ticker = p.NewTimer(l.onTick)
	p.OnStart(func() error {
		where := map[bool]string{false: "in memory", true: "on disk (--data)"}[l.durable]
		l.profile = append(stack.Settings{{Name: "the state", Value: where}}, p.Profile()...)
		return nil
	})
	return nil
}

func (l *layer) measure() {
	p := l.port
	p.Bound("servers", 2*view.MaxMembers, func() int { return len(l.peers) })
	p.Bound("bytes waiting for one peer", maxQueued, func() (most int) {
		for _, s := range l.peers {
			most = max(most, s.queued)
		}
		return most
	})
	l.reporter.Measure(p)
	p.Gauge("servers_in_reach", "Other servers with which a session is open.", func() float64 { return float64(l.count((*peer).inReach)) })
	p.Gauge("servers_absent", "Servers of the group that are out of reach.", func() float64 { return float64(l.count((*peer).absent)) })
	p.Gauges("member_lag_bytes", "What waits to be sent to a peer.", "member", func(report func(string, float64)) {
		for _, s := range l.peers {
			if s.inReach() {
				report(s.Name, float64(s.queued))
			}
		}
	})
}

func (l *layer) onBound(b layers.Bound) {
	l.timeouts = timeouts.From(b.SuspectAfter)
	l.ticker.Every(l.timeouts.Tick)
	l.self = entry{Name: cmp.Or(l.cfg.Name, b.Addr.String()), Addr: b.Addr, Process: l.random()}
	l.self.Service, _ = address.Reachable(l.cfg.Service, b.Addr.Addr())
	l.report()
	if stack.Up(l.port, b); l.early != nil {
		l.onMounted(*l.early)
	}
}

func (l *layer) random() uint64 { return max(l.port.Rand().Uint64(), 1) }

func (l *layer) listenTicks() int { return l.timeouts.Listen(l.self.Addr) }

func (l *layer) onTick() {
	l.ticks++
	l.greetAround()
	if l.seek(); l.opened {
		l.tend()
		l.raiseLevel()
		if l.pending && l.ticks-l.openedAt >= l.listenTicks() {
			l.pending = false
			l.publish()
		}
	}
	l.report()
}

func (l *layer) onOpen(layers.Open) {
	if l.admitted && !l.opened {
		l.opened = true
		l.renew(l.self.Version)
	}
}

// publish tells the layers above who is in reach.
func (l *layer) publish() {
	r := layers.Reach{Group: l.group, Self: l.self.peer(selfID), Founder: l.founded}
	r.Settings, r.Level = level.Unmark(l.settings), l.level()
	for _, s := range l.peers {
		if s.inReach() {
			r.Others = append(r.Others, s.peer(s.open))
		} else if s.absent() {
			r.Absent = append(r.Absent, s.Name)
		}
	}
	if len(r.Absent) == 0 {
		l.pending = false
		l.beKnown()
	}
	r.Pending = !l.opened || l.pending || l.stranger
	stack.Up(l.port, r)
	l.report()
}

// beKnown lets a newcomer start work. Before the group knows of it, nobody would count it as
// absent, or wait for what it has taken.
func (l *layer) beKnown() {
	if !l.stranger {
		return
	}
	l.stranger = false
	l.save()
	for _, s := range l.peers {
		if s.said { // other newcomers may be waiting for the word
			s.said = false
			l.sayHello(s)
		}
	}
}

func (l *layer) report() {
	s := view.Status{Name: l.self.Name, Addr: l.self.Addr}
	switch {
	case l.caughtUp:
		s.State = view.Serving
	case l.opened && l.stranger:
		s.Reason = "it has joined the group, and now reaches none of its servers"
	case l.opened:
		s.Reason = "catching up with the other servers"
	case l.admitted:
		s.Reason = "reading what it has stored"
	default:
		s.Reason = l.waitingFor
	}
	for _, p := range l.peers {
		if p.absent() {
			s.Absent = append(s.Absent, p.Name)
			s.Unreached = append(s.Unreached, l.contacts.Unreached(p.peer(0).Member))
		}
	}
	l.reporter.Report(l.port, s)
}

func (l *layer) refuse(format string, args ...any) {
	l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf(format, args...)})
}

// onShutdown has a process without storage say that it is gone, as it leaves nothing behind.
func (l *layer) onShutdown(e stack.Shutdown) {
	if l.opened && !l.durable {
		l.self.Gone = true
		l.spread(l.self)
	}
	stack.Down(l.port, e)
}

// tend gossips the roster, and forgets those whose time is up.
func (l *layer) tend() {
	near := slices.DeleteFunc(slices.Clone(l.peers), func(s *peer) bool { return !s.inReach() })
	if len(near) > 0 && l.ticks%l.timeouts.Ticks(gossipEvery) == 0 {
		l.sendDigest(near[l.port.Rand().IntN(len(near))])
	}
	if l.durable || len(near)+1 <= l.count((*peer).absent) {
		return
	}
	for _, s := range slices.Clone(l.peers) {
		if s.absent() && time.Duration(l.ticks-s.lostAt)*l.timeouts.Tick >= l.cfg.ForgetAfter {
			l.forget(s)
		}
	}
}
