package peers_test

import (
	"context"
	"fmt"
	"net/netip"
	"sync"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// This file is a transport in memory. It uses only what package layers documents.

// maxWaiting bounds the datagrams that wait for one process.
const maxWaiting = 4096

// A network joins the pipes of one test.
type network struct {
	mu    sync.Mutex
	pipes map[netip.AddrPort]*pipe
	cut   map[netip.AddrPort]bool // these addresses are on the far side of a partition
}

func newNetwork() *network {
	return &network{pipes: map[netip.AddrPort]*pipe{}, cut: map[netip.AddrPort]bool{}}
}

func (n *network) setCut(addr netip.AddrPort, cut bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut[addr] = cut
}

// carry hands a datagram to its receiver, or says why it is lost.
func (n *network) carry(from netip.AddrPort, d layers.Datagram) (cause layers.Cause, lost bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.cut[from] != n.cut[d.Peer] {
		return layers.Broken, true
	}
	to := n.pipes[d.Peer]
	if to == nil {
		return layers.Vacant, true
	}
	select {
	case to.inbox <- layers.Datagram{Peer: from, Msg: stack.NewMessage(d.Msg.AppendTo(nil))}:
		return 0, false
	default:
		return layers.Broken, true
	}
}

// A pipe is one process's transport.
type pipe struct {
	network *network
	bound   layers.Bound
	inbox   chan layers.Datagram
	port    *stack.Port
}

func (n *network) newPipe(bound layers.Bound) *pipe {
	return &pipe{network: n, bound: bound, inbox: make(chan layers.Datagram, maxWaiting)}
}

func (*pipe) Spec() stack.Spec {
	return stack.Spec{Name: "pipes", Provides: []stack.Guarantee{layers.Links}}
}

func (l *pipe) Attach(p *stack.Port) error {
	l.port = p
	stack.NoneBelow[layers.Datagram](p)
	stack.OnDown(p, l.send)
	p.OnStart(l.start)
	return nil
}

func (l *pipe) start() error {
	n := l.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.pipes[l.bound.Addr] != nil {
		return fmt.Errorf("%s is taken", l.bound.Addr)
	}
	n.pipes[l.bound.Addr] = l

	var reader sync.WaitGroup
	reader.Go(l.read)
	l.port.OnStop(func() {
		reader.Wait()
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.pipes, l.bound.Addr)
	})
	stack.Up(l.port, l.bound)
	return nil
}

func (l *pipe) read() {
	for {
		select {
		case d := <-l.inbox:
			_ = l.port.Post(context.Background(), func() { stack.Up(l.port, d) }) // fails only once the stack stops
		case <-l.port.Stopping():
			return
		}
	}
}

func (l *pipe) send(d layers.Datagram) {
	cause, lost := l.network.carry(l.bound.Addr, d)
	if lost {
		stack.Up(l.port, layers.LinkDown{Peer: d.Peer, Cause: cause})
	}
}
