package sim

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxBusy is the longest that an input waits for its process's next turn. The
// wait lets inputs gather, as they do for a busy process.
const maxBusy = 50 * time.Microsecond

var epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// A Node is one run of a process, from its start until it stops.
type Node struct {
	sim      *Sim
	host     *host
	timeouts timeouts.Timeouts
	level    int // the highest feature level that it supports
	seeds    []string
	stack    *stack.Stack
	driver   *stack.Driver
	port     *stack.Port
	disk     *Disk // or nil
	up       bool
	paused   bool

	inputs []func()
	turnAt time.Duration // of the next turn, or -1

	// At simulated time since, the node's clock read clock; it runs at speed
	// thousandths of true time.
	clock time.Time
	since time.Duration
	speed int64

	conns  []*conn // outgoing
	sent   int
	gossip gossipState
}

// Start starts a process with the given layers on top of the simulated
// transport and gossip. Seeds are the names of other processes, which need not
// have started. A name that was used before restarts on the same address.
func (s *Sim) Start(name string, seeds []string, above ...stack.Layer) (*Node, error) {
	h := s.host(name)
	if h.up() {
		return nil, fmt.Errorf("%s is already running", name)
	}
	n := &Node{sim: s, host: h, turnAt: -1, clock: epoch.Add(h.skew), speed: 1000}
	n.timeouts = timeouts.From(h.suspectAfter)
	n.level = h.level
	n.seeds = slices.Clone(seeds)
	n.gossip.seeds = n.resolveSeeds()
	for _, l := range above {
		if m, ok := l.(*mount); ok {
			m.node = n
			n.disk = m.disk
		}
	}
	opts := stack.Options{Logger: n.logger(), Rand: rand.New(rand.NewPCG(s.rand.Uint64(), s.rand.Uint64()))}
	var err error
	n.stack, err = stack.NewWith(opts, append([]stack.Layer{bottom{n}}, above...)...)
	if err != nil {
		return nil, err
	}
	s.Logf("start %s", name)
	n.driver, err = n.stack.Drive(n.now())
	if err != nil {
		return nil, err
	}
	h.node = n
	n.up = true
	n.wake(0)
	return n, nil
}

// bottom is the layer that joins a stack to the simulation.
type bottom struct{ n *Node }

func (bottom) Spec() stack.Spec {
	return stack.Spec{Name: "sim", Provides: []stack.Guarantee{layers.Links, layers.Discovery}}
}

func (b bottom) Attach(p *stack.Port) error {
	n := b.n
	n.port = p
	stack.OnDown(p, n.send)
	stack.OnDown(p, n.probe)
	p.OnStart(func() error {
		stack.Up(p, level.Limit{Level: n.level})
		stack.Up(p, layers.Bound{Addr: n.host.addr, SuspectAfter: n.timeouts.SuspectAfter})
		stack.Up(p, n.contacts())
		return nil
	})
	return nil
}

// Name returns the process's name.
func (n *Node) Name() string { return n.host.name }

// Up reports whether the process has not stopped. A paused one is up.
func (n *Node) Up() bool { return n.up }

// Err returns the failure that stopped the process's stack, if any.
func (n *Node) Err() error { return n.stack.Err() }

func (n *Node) refused() bool {
	var refused *view.RefusedError
	return errors.As(n.Err(), &refused)
}

// Report returns what the process's layers measure.
func (n *Node) Report() stack.Report { return n.driver.Report() }

// Wake gives the process a turn soon. Call it after a call, from outside the
// stack, that posts to one of its layers.
func (n *Node) Wake() { n.wake(n.sim.Between(0, maxBusy)) }

// Crash stops the process at once. Some of what it has sent is lost.
func (n *Node) Crash() {
	if n.up {
		n.sim.Logf("crash %s", n.Name())
		n.driver.Close()
		n.stopped()
	}
}

// Leave has the process shut down cleanly, which takes simulated time.
func (n *Node) Leave() {
	if n.up {
		n.sim.Logf("leave %s", n.Name())
		n.input(n.driver.Shutdown)
	}
}

// Pause freezes the process, as SIGSTOP does. Its clock goes on.
func (n *Node) Pause() {
	if n.up && !n.paused {
		n.sim.Logf("pause %s", n.Name())
		n.paused = true
	}
}

// Resume undoes Pause.
func (n *Node) Resume() {
	if n.up && n.paused {
		n.sim.Logf("resume %s", n.Name())
		n.paused = false
		n.Wake()
	}
}

// Drift sets the speed of the process's clock, from 0.01 to 100; 1 is true.
func (n *Node) Drift(speed float64) {
	n.clock, n.since = n.now(), n.sim.now
	n.speed = int64(min(max(speed, 0.01), 100) * 1000)
	n.sim.Logf("drift %s %d/1000", n.Name(), n.speed)
	n.Wake()
}

// Sent returns how many bytes the process has sent, apart from gossip's.
func (n *Node) Sent() int { return n.sent }

func (n *Node) now() time.Time {
	return n.clock.Add((n.sim.now - n.since) * time.Duration(n.speed) / 1000)
}

// input has fn run as a handler of the bottom layer.
func (n *Node) input(fn func()) {
	if n.up {
		n.inputs = append(n.inputs, fn)
		n.Wake()
	}
}

// wake schedules a turn d from now, unless one is due by then already.
func (n *Node) wake(d time.Duration) {
	at := n.sim.now + d
	if n.turnAt >= 0 && n.turnAt <= at {
		return
	}
	n.turnAt = at
	n.sim.After(d, func() {
		if n.turnAt == at {
			n.turnAt = -1
			n.turn()
		}
	})
}

// noWait makes Post give up on a full inbox, which only this goroutine empties.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// turn runs one turn of the stack, and schedules the next.
func (n *Node) turn() {
	if !n.up || n.paused {
		return
	}
	n.postInputs()
	running := n.driver.Turn(n.now())
	if !running {
		n.checkStop()
		n.stopped()
		return
	}
	n.checkBuffers()
	if len(n.inputs) > 0 {
		n.Wake()
		return
	}
	if due, ok := n.driver.Due(); ok {
		wait := max(due.Sub(n.now()), 0) // by the node's own clock
		n.wake(wait*1000/time.Duration(n.speed) + time.Microsecond)
	}
}

// postInputs moves as many inputs as fit to the bottom layer's inbox.
func (n *Node) postInputs() {
	for len(n.inputs) > 0 {
		if err := n.port.Post(noWait, n.inputs[0]); err != nil {
			return
		}
		n.inputs[0] = nil
		n.inputs = n.inputs[1:]
	}
}

// checkStop looks at why the stack has stopped by itself.
func (n *Node) checkStop() {
	n.sim.Logf("stopped %s: %v", n.Name(), n.Err())
	if n.refused() {
		if n.sim.onRefusal != nil {
			n.sim.onRefusal(n)
		}
	} else if n.Err() != nil {
		n.sim.violate(NoFailure, "%s: %v", n.Name(), n.Err())
	}
}

func (n *Node) checkBuffers() {
	for _, b := range n.driver.Buffers() {
		if size := b.Size(); size > b.Limit {
			n.sim.violate(BoundedBuffers, "%s: %s holds %d in %s, over its limit of %d",
				n.Name(), b.Layer, size, b.Name, b.Limit)
		}
	}
}

func (n *Node) stopped() {
	n.up = false
	n.paused = false
	n.inputs = nil
	n.hangUp()
}
