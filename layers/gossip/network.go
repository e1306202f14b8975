package gossip

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pilha-go/pilha/layers"
)

const (
	// maxPacket is the most that UDP can carry.
	maxPacket = 64 << 10
	// maxStream bounds what is read from one stream. Memberlist would take in
	// 20 MiB before it checks the key; its list of maxAlive processes is 80 KiB.
	maxStream = 256 << 10

	// Sealed means encrypted. A sealed packet starts with its version; a sealed stream with
	// its type, a length of four bytes, and the version. Memberlist does not authenticate
	// the version, and panics on a genuine message that is passed off as version 0.
	sealVersion  = 1
	sealedStream = 10
)

// network is memberlist's transport: its share of the one port.
type network struct {
	ctx     context.Context
	bound   layers.Bound
	packets chan *memberlist.Packet
	streams chan net.Conn
	workers sync.WaitGroup
}

func newNetwork(ctx context.Context, b layers.Bound) *network {
	n := &network{ctx: ctx, bound: b, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	context.AfterFunc(ctx, func() { _ = b.Packets.SetReadDeadline(time.Now()) })
	n.workers.Go(n.readPackets)
	n.workers.Go(n.passStreams)
	return n
}

func (n *network) readPackets() {
	buf := make([]byte, maxPacket)
	for n.ctx.Err() == nil {
		size, from, err := n.bound.Packets.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || size == 0 || buf[0] != sealVersion {
			continue
		}
		select {
		case n.packets <- &memberlist.Packet{Buf: slices.Clone(buf[:size]), From: from, Timestamp: time.Now()}:
		case <-n.ctx.Done():
		}
	}
}

func (n *network) passStreams() {
	for {
		select {
		case conn := <-n.bound.Streams:
			select {
			case n.streams <- n.track(conn):
			case <-n.ctx.Done():
			}
		case <-n.ctx.Done():
			return
		}
	}
}

// A stream carries one sealed message each way. It is closed when the layer
// stops, if memberlist has not closed it.
type stream struct {
	net.Conn
	in      io.Reader   // nil until the message's head has been checked
	untrack func() bool // cancels the closing when the layer stops
}

func (n *network) track(conn net.Conn) net.Conn {
	return &stream{Conn: conn, untrack: context.AfterFunc(n.ctx, func() { _ = conn.Close() })}
}

func (s *stream) Read(buf []byte) (int, error) {
	if s.in == nil {
		head := make([]byte, 6)
		if _, err := io.ReadFull(s.Conn, head); err != nil {
			return 0, err
		}
		if head[0] != sealedStream || head[5] != sealVersion {
			_ = s.Conn.Close()
			return 0, errors.New("not a sealed gossip stream")
		}
		s.in = io.MultiReader(bytes.NewReader(head), io.LimitReader(s.Conn, maxStream))
	}
	return s.in.Read(buf)
}

func (s *stream) Close() error {
	s.untrack()
	return s.Conn.Close()
}

func (n *network) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return n.bound.Addr.Addr().AsSlice(), int(n.bound.Addr.Port()), nil
}

// WriteTo treats every failure as a lost packet. For most errors, memberlist
// would otherwise never suspect the peer.
func (n *network) WriteTo(packet []byte, addr string) (time.Time, error) {
	if to, err := netip.ParseAddrPort(addr); err == nil {
		_, _ = n.bound.Packets.WriteTo(packet, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), nil
}

func (n *network) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(n.ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return n.track(conn), nil
}

func (n *network) PacketCh() <-chan *memberlist.Packet { return n.packets }

func (n *network) StreamCh() <-chan net.Conn { return n.streams }

func (*network) Shutdown() error { return nil }
