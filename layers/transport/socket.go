package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/address"
)

const (
	resolveTimeout = 5 * time.Second
	// portTries is how many free TCP ports are tried for one whose UDP twin is
	// free too.
	portTries = 20
)

// A socket is one port number, bound for TCP and UDP.
type socket struct {
	tcp        *net.TCPListener
	udp        *net.UDPConn
	advertised netip.AddrPort
}

func (s *socket) close() {
	_ = s.tcp.Close()
	_ = s.udp.Close()
}

func listen(bind, advertise string) (*socket, error) {
	want, err := net.ResolveTCPAddr("tcp", bind)
	if err != nil {
		return nil, fmt.Errorf("cannot bind %q: %w", bind, err)
	}
	s := &socket{}
	var bound *net.TCPAddr
	for try := 1; s.udp == nil; try++ {
		if s.tcp, err = net.ListenTCP("tcp", want); err != nil {
			return nil, fmt.Errorf("cannot bind the group's port: %w", err)
		}
		bound = s.tcp.Addr().(*net.TCPAddr)
		if s.udp, err = net.ListenUDP("udp", &net.UDPAddr{IP: want.IP, Port: bound.Port, Zone: want.Zone}); err != nil {
			_ = s.tcp.Close()
			if want.Port != 0 || try == portTries {
				return nil, fmt.Errorf("cannot bind the group's port: %w", err)
			}
		}
	}
	if s.advertised, err = advertised(bound.AddrPort(), advertise); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func advertised(bound netip.AddrPort, advertise string) (netip.AddrPort, error) {
	ip := bound.Addr().Unmap()
	if advertise == "" {
		var err error
		if ip.IsUnspecified() {
			ip, err = soleAddress()
		}
		return netip.AddrPortFrom(ip, bound.Port()), err
	}
	target, err := address.Parse(advertise, bound.Port())
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise: %w", err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), resolveTimeout)
	defer cancel()
	addrs, err := target.Resolve(ctx, ip.Is4() || ip.IsUnspecified())
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise: %w", err)
	}
	if addrs[0].Addr().IsUnspecified() {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise %s: nobody can dial it; name one of this machine's addresses", advertise)
	}
	return addrs[0], nil
}

// soleAddress returns the machine's address, if there is no doubt which it is.
func soleAddress() (netip.Addr, error) {
	all, err := net.InterfaceAddrs()
	if err != nil {
		return netip.Addr{}, fmt.Errorf("listing this machine's addresses: %w", err)
	}
	var v4, v6 []netip.Addr
	for _, a := range all {
		prefix, err := netip.ParsePrefix(a.String())
		switch ip := prefix.Addr(); {
		case err != nil || !ip.IsGlobalUnicast():
		case ip.Is4():
			v4 = append(v4, ip)
		default:
			v6 = append(v6, ip)
		}
	}
	if len(v4) == 0 {
		v4 = v6
	}
	switch len(v4) {
	case 0:
		return netip.Addr{}, errors.New("bound to all interfaces, but only loopback has an address; say which to advertise")
	case 1:
		return v4[0], nil
	}
	return netip.Addr{}, fmt.Errorf("bound to all interfaces, which have the addresses %v; say which to advertise", v4)
}
