package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/rekey"
	"github.com/pilha-go/pilha/internal/reminder"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// DefaultBind is the default of [Config].Bind.
const DefaultBind = "127.0.0.1:7946"

const defaultGroup = "pilha"

const (
	heartbeatEvery = time.Second
	// idleTimeout is how often the links that have carried nothing since the last time are closed.
	idleTimeout = 30 * time.Second

	// maxLinks bounds the connections in each direction.
	maxLinks = 4 * view.MaxMembers
	// maxQueued bounds the bytes that wait for one connection. The windows of
	// the layers above keep a working link well below it.
	maxQueued = 16 << 20
)

// Config sets up the layer.
type Config struct {
	// Bind is the HOST:PORT to listen on, for TCP and UDP. Port 0 picks a free
	// one. The default is DefaultBind.
	Bind string
	// Advertise is the HOST or HOST:PORT that others dial, where it differs. A
	// host name is resolved once, at the start, which fails if it does not resolve.
	// If Bind covers all interfaces, the default is the machine's one address other
	// than loopback.
	Advertise string
	// Group is the group's name; traffic under any other is refused. The
	// default is "pilha".
	Group string
	// Key, if set, is KeySize random bytes that all members share. Links then
	// use mutually authenticated TLS 1.3, and gossip is encrypted. Without it,
	// anyone who can reach the port can join the group or disrupt it.
	Key []byte
	// Keyring takes the place of Key in a process whose keys change while it runs.
	Keyring *Keyring
	// SuspectAfter is the silence after which a member is suspected, from 250 ms to a
	// minute. The other failure timers of all layers follow it. Members may differ in
	// it. The default is 1.05 s.
	SuspectAfter time.Duration
}

type layer struct {
	cfg      Config
	timeouts timeouts.Timeouts
	port     *stack.Port
	id       identity
	streams  chan net.Conn // the accepted connections that are gossip's

	ctx     context.Context // ends when the layer stops, and closes every socket
	workers sync.WaitGroup

	// These pace the warnings about incoming connections.
	crowded, turnedAway, misadvertised reminder.Reminder

	// These belong to the stack's goroutine.
	links          map[netip.AddrPort]*link
	dialFailures   dialFailures
	unflushed      []*link // the links that have been given datagrams in this turn
	flusher        *stack.Task
	idleTimer      *stack.Timer
	sent, failures *stack.Counter
}

// New returns the layer. It binds its port when the stack starts.
func New(cfg Config) stack.Layer {
	cfg.Bind = cmp.Or(cfg.Bind, DefaultBind)
	cfg.Group = cmp.Or(cfg.Group, defaultGroup)
	cfg.SuspectAfter = cmp.Or(cfg.SuspectAfter, timeouts.Default)
	return &layer{
		cfg:          cfg,
		streams:      make(chan net.Conn),
		links:        map[netip.AddrPort]*link{},
		dialFailures: dialFailures{},
	}
}

func (l *layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "transport",
		Provides: []stack.Guarantee{layers.Links},
		// The handshake compares the group's name. As a setting, it is also compared with the
		// one that a data directory has stored.
		Settings: stack.Settings{{Name: "group", Value: l.cfg.Group}},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.port != nil {
		return errors.New("this layer has been in a stack already; create the layers afresh for each")
	}
	if err := view.CheckName(l.cfg.Group); err != nil {
		return fmt.Errorf("the group's name: %w", err)
	}
	if err := timeouts.Check(l.cfg.SuspectAfter); err != nil {
		return fmt.Errorf("SuspectAfter: %w", err)
	}
	l.timeouts = timeouts.From(l.cfg.SuspectAfter)
	ring, err := l.cfg.keyring()
	if err != nil {
		return err
	}
	l.id = identity{group: l.cfg.Group, keys: ring}
	l.port = p
	l.flusher = p.NewTask(l.flush)
	l.sent = p.NewCounter("sent_bytes_total", "Bytes handed to links, apart from gossip's.")
	l.failures = p.NewCounter("link_failures_total", "Links that were lost, closed when idle, or could not be made.")
	p.Bound("links", maxLinks, func() int { return len(l.links) })
	stack.OnDown(p, l.onDatagram)
	stack.NoneBelow[layers.Datagram](p)
	l.idleTimer = p.NewTimer(l.closeIdle)
	p.OnStart(l.start)
	return nil
}

// start binds the port, and tells the layers above.
func (l *layer) start() error {
	keys, keysChanged, err := l.id.keys.gossipKeys(l.cfg.Group)
	if err != nil {
		return err
	}
	sock, err := listen(l.cfg.Bind, l.cfg.Advertise, l.port.Log())
	if err != nil {
		return err
	}
	l.id.addr = sock.advertised
	ctx, cancel := context.WithCancel(context.Background())
	l.ctx = ctx
	l.port.OnStop(func() {
		sock.close() // first, so that a peer who redials is refused
		cancel()
		l.workers.Wait()
	})
	l.workers.Go(func() { l.accept(sock.tcp) })
	l.idleTimer.Every(idleTimeout)
	stack.Up(l.port, layers.Bound{
		Addr:         l.id.addr,
		Packets:      sock.udp,
		Streams:      l.streams,
		Key:          keys[0],
		SuspectAfter: l.cfg.SuspectAfter,
	})
	if l.id.keys != nil {
		stack.Up(l.port, rekey.Keys{All: keys})
		l.workers.Go(func() { l.followKeys(keysChanged) })
	}
	return nil
}

// keyring returns the process's keys, or nil if it has none.
func (c *Config) keyring() (*Keyring, error) {
	switch {
	case c.Key != nil && c.Keyring != nil:
		return nil, errors.New("set Key or Keyring, not both")
	case c.Key != nil:
		return NewKeyring(c.Key)
	case c.Keyring == nil:
		return nil, nil
	}
	if keys, _ := c.Keyring.current(); len(keys) == 0 {
		return nil, errors.New("the keyring is empty; make one with NewKeyring")
	}
	return c.Keyring, nil
}

// followKeys passes each change of the keyring on to gossip.
func (l *layer) followKeys(changed <-chan struct{}) {
	for {
		select {
		case <-changed:
		case <-l.ctx.Done():
			return
		}
		keys, next, err := l.id.keys.gossipKeys(l.id.group)
		changed = next
		_ = l.port.Post(l.ctx, func() { // fails only once the stack stops
			if err != nil {
				l.port.Fail(err)
				return
			}
			stack.Up(l.port, rekey.Keys{All: keys})
		})
	}
}

func (l *layer) onDatagram(d layers.Datagram) {
	if d.Msg.Len() > layers.MaxMessage {
		l.port.Fail(fmt.Errorf("a message of %d bytes is over the limit of %d", d.Msg.Len(), layers.MaxMessage))
		return
	}
	k := l.links[d.Peer]
	if k == nil {
		if len(l.links) >= maxLinks {
			stack.Up(l.port, layers.LinkDown{Peer: d.Peer, Detail: "this process has too many links"})
			return
		}
		k = l.open(d.Peer)
	}
	l.sent.Add(uint64(d.Msg.Len()))
	if len(k.batch) == 0 {
		l.unflushed = append(l.unflushed, k)
		l.flusher.Schedule()
	}
	k.batch = append(k.batch, d.Msg)
	k.batchCost += codec.Cost(&d.Msg)
	k.used = true
}

// flush hands the datagrams of this turn to the links' writers.
func (l *layer) flush() {
	for _, k := range l.unflushed {
		fits := k.handOver()
		if !fits {
			l.drop(k, layers.Broken, "too much is waiting to be sent")
		}
	}
	clear(l.unflushed)
	l.unflushed = l.unflushed[:0]
}

// drop ends a link, unless that has been done, and tells the layers above.
func (l *layer) drop(k *link, cause layers.Cause, detail string) {
	if l.links[k.addr] != k {
		return
	}
	delete(l.links, k.addr)
	k.cancel(nil)
	l.failures.Add(1)
	if k.established.Load() {
		delete(l.dialFailures, k.addr)
	} else {
		l.dialFailures.record(l.port.Log(), l.port.Now(), k.addr, cause, detail)
	}
	l.port.Log().Debug("link down", "peer", k.addr, "why", detail)
	stack.Up(l.port, layers.LinkDown{Peer: k.addr, Cause: cause, Detail: detail})
}

func (l *layer) closeIdle() {
	l.dialFailures.expire(l.port.Now())
	for _, k := range l.links {
		if !k.used {
			l.drop(k, layers.Broken, "idle")
		}
		k.used = false
	}
}
