// Package transport is the bottom layer of a real process: TCP links to its
// peers, on one port that it shares with gossip.
//
// It provides [layers.Links].
//
// There is one connection for each direction, made when there is something to
// send. It opens with a handshake that compares wire versions, keys and group names.
// Frames then flow one way and a heartbeat the other, so that a connection that
// has gone silent is replaced in seconds, not when TCP gives up. The datagrams
// of one turn leave in one write.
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
	// idleTimeout is when a link that carries nothing is closed.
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
	// host name is resolved once, at the start, which fails if it does not resolve. If Bind covers all interfaces,
	// the default is the machine's one address other than loopback.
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
	streams  chan net.Conn

	ctx     context.Context // ends when the layer stops, and closes every socket
	workers sync.WaitGroup

	crowded, turnedAway, misadvertised reminder.Reminder

	// These belong to the stack's goroutine.
	links          map[netip.AddrPort]*link
	troubles       map[netip.AddrPort]*trouble
	dirty          []*link
	flusher        *stack.Task
	sent, failures *stack.Counter
}

// New returns the layer. It binds its port when the stack starts.
func New(cfg Config) stack.Layer {
	cfg.Bind, cfg.Group = cmp.Or(cfg.Bind, DefaultBind), cmp.Or(cfg.Group, defaultGroup)
	cfg.SuspectAfter = cmp.Or(cfg.SuspectAfter, timeouts.Default)
	return &layer{
		cfg: cfg, streams: make(chan net.Conn),
		links: map[netip.AddrPort]*link{}, troubles: map[netip.AddrPort]*trouble{},
	}
}

func (l *layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "transport",
		Provides: []stack.Guarantee{layers.Links},
		// The handshake compares it; as a setting, it is also held against a disk's.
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
	l.id.group, l.id.keys = l.cfg.Group, ring
	l.port, l.flusher = p, p.NewTask(l.flush)
	l.sent = p.NewCounter("sent_bytes_total", "Bytes handed to links, apart from gossip's.")
	l.failures = p.NewCounter("link_failures_total", "Links that were lost, closed when idle, or could not be made.")
	p.Bound("links", maxLinks, func() int { return len(l.links) })
	stack.OnDown(p, l.onDatagram)
	reaper := p.NewTimer(l.closeIdle)
	p.OnStart(func() error {
		keys, changed, err := ring.gossipKeys(l.cfg.Group)
		if err != nil {
			return err
		}
		sock, err := listen(l.cfg.Bind, l.cfg.Advertise, p.Log())
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(context.Background())
		l.ctx, l.id.addr = ctx, sock.advertised
		p.OnStop(func() {
			sock.close() // first, so that a peer who redials is refused
			cancel()
			l.workers.Wait()
		})
		l.workers.Go(func() { l.accept(sock.tcp) })
		reaper.Every(idleTimeout)
		stack.Up(p, layers.Bound{
			Addr: l.id.addr, Key: keys[0], Packets: sock.udp, Streams: l.streams, SuspectAfter: l.cfg.SuspectAfter,
		})
		if ring != nil {
			stack.Up(p, rekey.Keys{All: keys})
			l.workers.Go(func() { l.followKeys(changed) })
		}
		return nil
	})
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
		l.dirty = append(l.dirty, k)
		l.flusher.Schedule()
	}
	k.batch, k.batchCost, k.used = append(k.batch, d.Msg), k.batchCost+codec.Cost(&d.Msg), true
}

func (l *layer) flush() {
	for _, k := range l.dirty {
		if !k.handOver() {
			l.drop(k, layers.Broken, "too much is waiting to be sent")
		}
	}
	clear(l.dirty)
	l.dirty = l.dirty[:0]
}

// drop ends a link, unless that has been done, and tells the layers above.
func (l *layer) drop(k *link, cause layers.Cause, detail string) {
	if l.links[k.addr] == k {
		delete(l.links, k.addr)
		k.cancel(nil)
		l.failures.Add(1)
		l.noteFailure(k, cause, detail)
		l.port.Log().Debug("link down", "peer", k.addr, "why", detail)
		stack.Up(l.port, layers.LinkDown{Peer: k.addr, Cause: cause, Detail: detail})
	}
}

func (l *layer) closeIdle() {
	l.forgetTroubles()
	for _, k := range l.links {
		if !k.used {
			l.drop(k, layers.Broken, "idle")
		}
		k.used = false
	}
}
