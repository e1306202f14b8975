package address

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
)

// DebianHostAddr is the address to which Debian and its kin map a host's own name.
var DebianHostAddr = netip.AddrFrom4([4]byte{127, 0, 1, 1})

// A Host is what the choice of an address to advertise depends on.
type Host struct {
	Name  string
	Addrs []netip.Addr // of its interfaces, apart from loopback and link-local ones
}

// ThisHost describes the machine. What cannot be found out is left empty.
func ThisHost() Host {
	var h Host
	h.Name, _ = os.Hostname()
	all, _ := net.InterfaceAddrs()
	for _, a := range all {
		prefix, err := netip.ParsePrefix(a.String())
		if err == nil && prefix.Addr().IsGlobalUnicast() {
			h.Addrs = append(h.Addrs, prefix.Addr())
		}
	}
	return h
}

func (h Host) family(v4 bool) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(h.Addrs), func(a netip.Addr) bool { return a.Is4() != v4 })
}

// IsDualStack reports whether the host has addresses of both families.
func (h Host) IsDualStack() bool { return len(h.family(true)) > 0 && len(h.family(false)) > 0 }

// PrefersIPv4 reports which family a process that is bound to an address advertises, unless its peers
// need the other.
func (h Host) PrefersIPv4(bound netip.Addr) bool {
	if !bound.IsUnspecified() {
		return bound.Is4()
	}
	return len(h.family(true)) > 0 || len(h.Addrs) == 0
}

// Sole returns the host's address of a family, if there is no doubt which it is.
func (h Host) Sole(v4 bool) (netip.Addr, error) {
	const bound, advice = "bound to all interfaces", "say which to advertise"
	addrs := h.family(v4)
	switch len(addrs) {
	case 0:
		return netip.Addr{}, errors.New(bound + ", but only loopback has an address; " + advice)
	case 1:
		return addrs[0], nil
	default:
		return netip.Addr{}, fmt.Errorf(bound+", which have the addresses %v; "+advice, addrs)
	}
}

// An Advertised is the address that a name stands for.
type Advertised struct {
	Addr netip.AddrPort
	// All are the addresses of the name, including that one.
	All []netip.AddrPort
	// Warning says why the address may not be what the user means, or is empty.
	Warning string
}

// Advertise resolves the name that others are to dial, for a process that is bound to an address.
func (h Host) Advertise(ctx context.Context, t Target, bound netip.Addr, v4 bool) (Advertised, error) {
	if addr, ok := t.Literal(); ok {
		return Advertised{Addr: addr}, nil
	}
	addrs, err := t.Resolve(ctx, v4)
	if err != nil {
		return Advertised{}, err
	}
	return h.choose(t.Host, addrs, bound, v4), nil
}

// choose picks the address of a name that others are likeliest to reach this process at.
func (h Host) choose(name string, addrs []netip.AddrPort, bound netip.Addr, v4 bool) Advertised {
	rank := func(a netip.AddrPort) int {
		switch ip := a.Addr(); {
		case ip == bound:
			return 0
		case slices.Contains(h.Addrs, ip):
			return 1
		case !ip.IsLoopback():
			return 2 // as behind a NAT
		}
		return 3
	}
	best := Advertised{All: addrs}
	best.Addr = slices.MinFunc(addrs, func(a, b netip.AddrPort) int { return rank(a) - rank(b) })
	ip := best.Addr.Addr()
	isHostName := name != "localhost" && strings.EqualFold(name, h.Name)
	namesHost := ip == DebianHostAddr || ip.IsLoopback() && isHostName
	if !namesHost || ip == bound {
		return best
	}
	// The host's own name maps to loopback, so one of its real addresses is likelier to be meant.
	own := bound
	var err error
	if bound.IsUnspecified() {
		own, err = h.Sole(v4)
	}
	best.Warning = fmt.Sprintf("%s resolves to %s here, as /etc/hosts often has it, "+
		"and no other machine can reach that", name, ip)
	if err != nil {
		best.Warning += "; advertise one of this machine's addresses"
		return best
	}
	best.Warning += fmt.Sprintf("; advertising %s instead", own)
	best.Addr = netip.AddrPortFrom(own, best.Addr.Port())
	return best
}

// IPv6Peer returns a seed that can be reached only over IPv6, provided that every seed can be
// reached over IPv6. Seeds that do not resolve are passed over.
func IPv6Peer(ctx context.Context, seeds []Target) (peer netip.AddrPort, found bool) {
	type families struct{ ifIPv4, ifIPv6 netip.AddrPort } // a seed's address, for either preference
	results := make([]families, len(seeds))
	var lookups sync.WaitGroup
	for i, seed := range seeds {
		first := func(v4 bool) (addr netip.AddrPort) {
			if addrs, err := seed.Resolve(ctx, v4); err == nil && !addrs[0].Addr().IsLoopback() {
				addr = addrs[0]
			}
			return addr
		}
		lookups.Go(func() { results[i].ifIPv4 = first(true) })
		lookups.Go(func() { results[i].ifIPv6 = first(false) })
	}
	lookups.Wait()
	for _, r := range results {
		if r.ifIPv6.Addr().Is4() {
			return netip.AddrPort{}, false
		}
		if r.ifIPv4.Addr().Is6() {
			peer = r.ifIPv4
		}
	}
	return peer, peer.IsValid()
}

// SourceFor returns the address from which this host would send to a peer. It sends nothing.
func SourceFor(peer netip.AddrPort) (netip.Addr, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(peer))
	if err != nil {
		return netip.Addr{}, err
	}
	defer func() { _ = conn.Close() }()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr(), nil
}
