package sim

import (
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// The network behaves as the real transport does over TCP: one connection for
// each direction, made on demand, that stalls rather than drops, and is given
// up after the same timeouts.

// pollEvery is how often the timeouts of connections are checked, and gossip spreads.
const pollEvery = 100 * time.Millisecond

// A path is the way from one host to another.
type path struct {
	cut   bool
	delay time.Duration
	loss  float64       // the share of packets that are lost
	rate  int           // bytes a second, or zero for no limit
	busy  time.Duration // until when it is sending
}

// A conn is a connection that carries frames from one process to an address.
type conn struct {
	from    *Node
	to      *host
	path    *path
	peer    *Node // nil while dialling
	frames  queue.Queue[frame]
	moving  bool // the arrival of the first frame is scheduled
	closed  bool
	stalled time.Duration // for how long it has been dialling, or without a heartbeat
}

type frame struct {
	data []byte
	due  time.Duration
}

func (s *Sim) path(from, to *host) *path {
	p := s.paths[[2]*host{from, to}]
	if p == nil {
		p = &path{}
		s.paths[[2]*host{from, to}] = p
	}
	return p
}

// trip draws the time that one packet takes on a path.
func (s *Sim) trip(p *path) time.Duration { return p.delay + s.Between(s.latency[0], s.latency[1]) }

// loses draws whether one packet is lost.
func (s *Sim) loses(p *path) bool { return p.loss > 0 && s.rand.Float64() < p.loss }

// retransmissions returns how much later than usual a frame arrives. TCP sends a lost packet again
// after a timeout that doubles, or sooner if later packets show the gap.
func (s *Sim) retransmissions(p *path, bytes int) (late time.Duration) {
	const (
		packet     = 1400 // bytes
		minTimeout = 200 * time.Millisecond
		mostDrawn  = 64 // packets of one frame
	)
	for range min(1+bytes/packet, mostDrawn) {
		var waited time.Duration
		for timeout := minTimeout + 2*p.delay; s.loses(p); timeout *= 2 {
			waited += timeout
		}
		late = max(late, waited)
	}
	return late
}

// faulty returns the path between two names that a fault is applied to.
func (s *Sim) faulty(from, to string) *path {
	a, b := s.host(from), s.host(to)
	a.faulted, b.faulted = true, true
	return s.path(a, b)
}

// Cut stalls all traffic from one name to another, in that direction only.
func (s *Sim) Cut(from, to string) {
	s.Logf("cut %s>%s", from, to)
	s.faulty(from, to).cut = true
}

// Mend undoes Cut. What has waited on a connection that still stands arrives.
func (s *Sim) Mend(from, to string) {
	s.Logf("mend %s>%s", from, to)
	s.faulty(from, to).cut = false
	if c := s.conn(from, to); c != nil {
		c.move()
	}
}

// Partition cuts both ways between each name of one side and each of the other.
func (s *Sim) Partition(side, other []string) {
	for _, a := range side {
		for _, b := range other {
			s.Cut(a, b)
			s.Cut(b, a)
		}
	}
}

// Heal mends every cut and removes every delay, throttle and loss.
func (s *Sim) Heal() {
	for _, a := range s.hosts {
		for _, b := range s.hosts {
			p := s.path(a, b)
			p.delay = 0
			p.rate = 0
			p.loss = 0
			if p.cut && !a.abandoned && !b.abandoned {
				s.Mend(a.name, b.name)
			}
		}
	}
}

// linkBacklog returns how long the links need for what they took while they were throttled.
func (s *Sim) linkBacklog() time.Duration {
	var longest time.Duration
	for _, a := range s.hosts {
		for _, b := range s.hosts {
			longest = max(longest, s.path(a, b).busy-s.now)
		}
	}
	return longest
}

// Delay adds d to the time that traffic takes from one name to another.
func (s *Sim) Delay(from, to string, d time.Duration) {
	s.Logf("delay %s>%s %v", from, to, d)
	s.faulty(from, to).delay = d
}

// Throttle limits the traffic from one name to another, in bytes a second. Zero
// lifts the limit.
func (s *Sim) Throttle(from, to string, rate int) {
	s.Logf("throttle %s>%s %d", from, to, rate)
	s.faulty(from, to).rate = rate
}

// Lose has a share of the packets from one name to another lost, from 0 to a half. Probes then
// go unanswered, and connections are held up by retransmissions.
func (s *Sim) Lose(from, to string, share float64) {
	s.Logf("lose %s>%s %v", from, to, share)
	s.faulty(from, to).loss = min(max(share, 0), 0.5)
}

// Reset breaks the connection from one name to another, if there is one. A
// random suffix of what it carries is lost; the rest may arrive after what the
// next connection carries.
func (s *Sim) Reset(from, to string) {
	if c := s.conn(from, to); c != nil {
		s.Logf("reset %s>%s", from, to)
		c.fail(layers.Broken, "connection reset")
	}
}

func (s *Sim) conn(from, to string) *conn {
	if n := s.host(from).node; n != nil {
		return n.connTo(s.host(to))
	}
	return nil
}

func (n *Node) connTo(h *host) *conn {
	for _, c := range n.conns {
		if c.to == h {
			return c
		}
	}
	return nil
}

func (n *Node) send(d layers.Datagram) {
	s := n.sim
	to := s.byAddr[d.Peer]
	if d.Msg.Len() > layers.MaxMessage {
		n.port.Fail(fmt.Errorf("a message of %d bytes is over the limit of %d", d.Msg.Len(), layers.MaxMessage))
		return
	}
	if to == nil {
		n.input(func() { stack.Up(n.port, layers.LinkDown{Peer: d.Peer, Detail: "no route to host"}) })
		return
	}
	c := n.connTo(to)
	if c == nil {
		c = &conn{from: n, to: to, path: s.path(n.host, to)}
		n.conns = append(n.conns, c)
		s.After(2*s.trip(c.path)+s.retransmissions(c.path, 0), c.dial)
	}
	n.sent += d.Msg.Len()
	sent := s.now
	if p := c.path; p.rate > 0 {
		p.busy = max(p.busy, s.now) + time.Duration(d.Msg.Len())*time.Second/time.Duration(p.rate)
		sent = p.busy
	}
	sent += s.retransmissions(c.path, d.Msg.Len())
	data := d.Msg.AppendTo(make([]byte, 0, d.Msg.Len()))
	c.frames.Push(frame{data: data, due: sent + s.trip(c.path)})
	c.move()
}

// dial makes one attempt to connect. If nothing answers, a later poll tries again.
func (c *conn) dial() {
	if c.closed || c.peer != nil {
		return
	}
	if c.path.cut || c.to.abandoned {
		return
	}
	if !c.to.up() {
		c.fail(layers.Vacant, "connection refused")
		return
	}
	if !c.to.node.paused {
		c.peer = c.to.node
		c.stalled = 0
		c.move()
	}
}

// move has the first frame arrive when it is due.
func (c *conn) move() {
	if c.moving || c.peer == nil || c.frames.Len() == 0 {
		return
	}
	s := c.from.sim
	c.moving = true
	s.After(c.frames.At(0).due-s.now, func() {
		c.moving = false
		if c.path.cut {
			return
		}
		for c.frames.Len() > 0 && c.frames.At(0).due <= s.now {
			data := c.frames.Pop().data
			if s.cfg.TraceFrames {
				s.Logf("frame %s>%s %d bytes %08x", c.from.Name(), c.to.name, len(data), crc32.ChecksumIEEE(data))
			}
			c.peer.input(func() {
				stack.Up(c.peer.port, layers.Datagram{Peer: c.from.host.addr, Msg: stack.NewMessage(data)})
			})
		}
		c.move()
	})
}

// close ends the connection, keeping a random prefix of its frames in flight.
func (c *conn) close() {
	c.closed = true
	c.path.busy = 0 // what it had queued no longer takes up the link
	c.from.conns = slices.DeleteFunc(c.from.conns, func(o *conn) bool { return o == c })
	var kept queue.Queue[frame]
	if c.peer != nil && !c.path.cut {
		for range c.from.sim.rand.IntN(c.frames.Len() + 1) {
			kept.Push(c.frames.Pop())
		}
	}
	c.frames = kept
}

func (c *conn) fail(cause layers.Cause, detail string) {
	if c.closed {
		return
	}
	c.close()
	c.from.input(func() { stack.Up(c.from.port, layers.LinkDown{Peer: c.to.addr, Cause: cause, Detail: detail}) })
}

// hangUp closes the connections of a process that has stopped.
func (n *Node) hangUp() {
	s := n.sim
	for len(n.conns) > 0 {
		n.conns[0].close()
	}
	for _, h := range s.hosts {
		if !h.up() {
			continue
		}
		c := h.node.connTo(n.host)
		back := s.path(n.host, h)
		if c != nil && c.peer == n && !back.cut {
			s.After(s.trip(back), func() { c.fail(layers.Broken, "connection closed") })
		}
	}
}

// poll runs the timeouts of all connections, and the gossip.
func (s *Sim) poll() {
	s.After(pollEvery, s.poll)
	for _, h := range s.hosts {
		if !h.awake() {
			continue
		}
		for _, c := range slices.Clone(h.node.conns) {
			c.check()
		}
		h.node.hearGossip()
	}
}

// hasSlowFrame reports whether the frame that is arriving takes longer than a tick. Only then does the
// transport report its progress.
func (c *conn) hasSlowFrame() bool {
	if c.path.rate == 0 || c.frames.Len() == 0 {
		return false
	}
	bytesInATick := float64(c.path.rate) * c.peer.timeouts.Tick.Seconds()
	return float64(len(c.frames.At(0).data)) > bytesInATick
}

// check runs at each poll. It gives up a connection that has stalled for too long.
func (c *conn) check() {
	connected := c.peer != nil
	peerRuns := connected && c.peer.up && !c.peer.paused
	if peerRuns && !c.path.cut {
		c.stalled = 0
		if c.hasSlowFrame() {
			arriving := layers.Arriving{Peer: c.from.host.addr, Bytes: c.path.rate / int(time.Second/pollEvery)}
			c.peer.input(func() { stack.Up(c.peer.port, arriving) })
		}
		return
	}
	c.stalled += pollEvery
	roundTrip := 2 * c.path.delay
	dialTimedOut := !connected && c.stalled > c.from.timeouts.Dial+roundTrip
	if dialTimedOut || c.stalled > c.from.timeouts.Connection {
		c.fail(layers.Broken, "timed out")
		return
	}
	if !connected && c.stalled > pollEvery+roundTrip {
		c.dial()
	}
}
