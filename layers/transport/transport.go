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
	// host name is resolved once, at the start. If Bind covers all interfaces,
	// the default is the machine's one address other than loopback.
	Advertise string
	// Group is the group's name; traffic under any other is refused. The
	// default is "pilha".
	Group string
	// Key, if set, is KeySize random bytes that all members share. Links then
	// use mutually authenticated TLS 1.3, and gossip is encrypted. Without it,
	// anyone who can reach the port can join the group or disrupt it.
	Key []byte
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

	// These belong to the stack's goroutine.
	links          map[netip.AddrPort]*link
	dirty          []*link
	flusher        *stack.Task
	sent, failures *stack.Counter
}

// New returns the layer. It binds its port when the stack starts.
func New(cfg Config) stack.Layer {
	cfg.Bind, cfg.Group = cmp.Or(cfg.Bind, DefaultBind), cmp.Or(cfg.Group, defaultGroup)
	cfg.SuspectAfter = cmp.Or(cfg.SuspectAfter, timeouts.Default)
	return &layer{cfg: cfg, links: map[netip.AddrPort]*link{}, streams: make(chan net.Conn)}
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
	var err error
	if l.id.group = l.cfg.Group; l.cfg.Key != nil {
		if l.id.tls, err = tlsConfig(l.cfg.Key); err != nil {
			return err
		}
	}
	key, err := gossipKey(l.cfg.Key, l.cfg.Group)
	if err != nil {
		return err
	}
	l.port, l.flusher = p, p.NewTask(l.flush)
	l.sent = p.NewCounter("sent_bytes_total", "Bytes handed to links, apart from gossip's.")
	l.failures = p.NewCounter("link_failures_total", "Links that were lost, closed when idle, or could not be made.")
	p.Bound("links", maxLinks, func() int { return len(l.links) })
	stack.OnDown(p, l.onDatagram)
	reaper := p.NewTimer(l.closeIdle)
	p.OnStart(func() error {
		sock, err := listen(l.cfg.Bind, l.cfg.Advertise)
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
			Addr: l.id.addr, Key: key, Packets: sock.udp, Streams: l.streams, SuspectAfter: l.cfg.SuspectAfter,
		})
		return nil
	})
	return nil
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
		l.port.Log().Debug("link down", "peer", k.addr, "why", detail)
		stack.Up(l.port, layers.LinkDown{Peer: k.addr, Cause: cause, Detail: detail})
	}
}

func (l *layer) closeIdle() {
	for _, k := range l.links {
		if !k.used {
			l.drop(k, layers.Broken, "idle")
		}
		k.used = false
	}
}
