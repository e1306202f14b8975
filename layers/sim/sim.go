package sim

import (
	"container/heap"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/timeouts"
)

// Config sets up a simulation. The zero value is a quiet run of seed 0.
type Config struct {
	Seed uint64
	// Trace, if set, gets a line for each fault and each record that a layer
	// logs, at any level.
	Trace io.Writer
	// TraceFrames adds a line, with a checksum, for each frame that arrives and for each
	// record that a disk stores.
	TraceFrames bool
}

// A Sim is a simulated world. It is not safe for concurrent use.
type Sim struct {
	cfg      Config
	rand     *rand.Rand
	now      time.Duration
	schedule schedule
	serial   uint64 // of the last action
	hosts    []*host
	byName   map[string]*host
	byAddr   map[netip.AddrPort]*host
	paths    map[[2]*host]*path
	latency  [2]time.Duration // the least and the most
	disks    map[string]*Disk

	afterStep func()     // runs after each action
	violation *Violation // the first
	// onStep hears of each record that a layer logs.
	onStep func(n *Node, step loggedStep)
	steps  map[string]int
	// onRefusal hears of each process that its group refuses.
	onRefusal      func(*Node)
	falselyRefused bool // a process has been told that nothing listens where something does
}

// A host is a name and an address, at which one process runs at a time.
type host struct {
	name         string
	addr         netip.AddrPort
	skew         time.Duration
	suspectAfter time.Duration
	level        int   // the highest feature level of its next process
	node         *Node // the latest process, or nil
	faulted      bool  // a fault has named it
	forgotten    bool  // an operator has asked the group to forget it
	planned      bool  // a storm may start it
	abandoned    bool  // its name has moved to another address
}

func (h *host) up() bool { return h.node != nil && h.node.Up() }

// awake reports whether the host runs a process that is not paused.
func (h *host) awake() bool { return h.up() && !h.node.paused }

// New returns an empty world whose links take 50 to 500 µs.
func New(cfg Config) *Sim {
	s := &Sim{
		cfg:     cfg,
		rand:    rand.New(rand.NewPCG(cfg.Seed, 0x70696c6861)),
		byName:  map[string]*host{},
		byAddr:  map[netip.AddrPort]*host{},
		steps:   map[string]int{},
		disks:   map[string]*Disk{},
		paths:   map[[2]*host]*path{},
		latency: [2]time.Duration{50 * time.Microsecond, 500 * time.Microsecond},
	}
	s.poll()
	return s
}

// Addr returns the address that goes with a name. Addresses rise in the order
// in which names are first used.
func (s *Sim) Addr(name string) netip.AddrPort { return s.host(name).addr }

func (s *Sim) host(name string) *host {
	h := s.byName[name]
	if h == nil {
		h = &host{name: name, level: level.Latest}
		s.place(h)
	}
	return h
}

// place gives a host the next address.
func (s *Sim) place(h *host) {
	n := len(s.hosts) + 1
	h.addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), 7946)
	s.hosts = append(s.hosts, h)
	s.byName[h.name] = h
	s.byAddr[h.addr] = h
}

// Move gives a name a new address, and crashes a process that runs at the old one. That address
// then answers nothing, and seeds of the name resolve to the new one. Faults on the links of the
// old address do not carry over.
func (s *Sim) Move(name string) {
	old := s.host(name)
	if old.node != nil {
		old.node.Crash()
	}
	moved := *old
	old.abandoned = true
	moved.node = nil
	moved.faulted = false
	moved.planned = true
	s.place(&moved)
	s.Logf("move %s to %v", name, moved.addr)
}

// Now returns the simulated time since the start.
func (s *Sim) Now() time.Duration { return s.now }

// Skew has the clock of each later process of that name begin d ahead, or behind.
func (s *Sim) Skew(name string, d time.Duration) {
	s.Logf("skew %s %v", name, d)
	s.host(name).skew = d
}

// SuspectAfter sets the silence after which each later process of that name suspects a
// member, as the transport's Config does. It panics if the transport would refuse d.
func (s *Sim) SuspectAfter(name string, d time.Duration) {
	if err := timeouts.Check(d); err != nil {
		panic(fmt.Sprintf("sim: SuspectAfter: %v", err))
	}
	s.Logf("%s suspects after %v", name, d)
	s.host(name).suspectAfter = d
}

// MaxLevel has each later process of that name support feature levels only up to highest, as
// an earlier release does. Zero stands for all that this release supports.
func (s *Sim) MaxLevel(name string, highest int) {
	if highest <= 0 || highest > level.Latest {
		highest = level.Latest
	}
	s.Logf("%s supports level %d", name, highest)
	s.host(name).level = highest
}

// Rand returns the seeded source, for the choices of a test.
func (s *Sim) Rand() *rand.Rand { return s.rand }

// Between returns a random duration from lo to hi.
func (s *Sim) Between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(s.rand.Int64N(int64(hi-lo)+1))
}

// After has fn run d from now, between the turns of the stacks.
func (s *Sim) After(d time.Duration, fn func()) {
	s.serial++
	heap.Push(&s.schedule, action{s.now + max(d, 0), s.serial, fn})
}

// AfterEachStep has fn run after every turn, arrival or other action from now on, in place of any
// earlier fn. It lets a test see a call end at the moment that it does.
func (s *Sim) AfterEachStep(fn func()) { s.afterStep = fn }

// Run lets d pass.
func (s *Sim) Run(d time.Duration) { s.RunUntil(d, func() bool { return false }) }

// RunUntil lets time pass until done, which it asks after every action, is true,
// or for at most limit. It returns done's last answer.
func (s *Sim) RunUntil(limit time.Duration, done func() bool) bool {
	end := s.now + limit
	for !done() {
		if s.schedule[0].at > end { // never empty: the next poll is always in it
			s.now = end
			return false
		}
		next := heap.Pop(&s.schedule).(action)
		s.now = next.at
		next.fn()
		if s.afterStep != nil {
			s.afterStep()
		}
	}
	return true
}

// Steps counts how often each step has been logged, under each name that
// [Group.When] takes for it. It counts a crash that a storm has aimed at a step
// under "crash at " and that name. Over many seeds it shows which paths a test reaches.
func (s *Sim) Steps() map[string]int { return maps.Clone(s.steps) }

// Logf adds a line to the trace.
func (s *Sim) Logf(format string, args ...any) {
	if s.cfg.Trace != nil {
		_, _ = fmt.Fprintf(s.cfg.Trace, "%11.6f %s\n", s.now.Seconds(), fmt.Sprintf(format, args...))
	}
}
