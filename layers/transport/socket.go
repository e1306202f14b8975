package transport

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"

	"github.com/pilha-go/pilha/internal/address"
)

// portTries is how many free TCP ports are tried for one whose UDP twin is
// free too.
const portTries = 20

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

// listen binds the port, and works out the address to advertise.
func listen(bind, advertise string, log *slog.Logger) (*socket, error) {
	want, err := net.ResolveTCPAddr("tcp", bind)
	if err != nil {
		return nil, fmt.Errorf("cannot bind %q: %w", bind, err)
	}
	s, err := bindBoth(want)
	if err != nil {
		return nil, fmt.Errorf("cannot bind the group's port: %w", err)
	}
	bound := s.tcp.Addr().(*net.TCPAddr).AddrPort()
	s.advertised, err = advertised(bound, advertise, log)
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// bindBoth binds one port number for TCP and UDP. Port 0 stands for any that is free for both.
func bindBoth(want *net.TCPAddr) (*socket, error) {
	for try := 1; ; try++ {
		tcp, err := net.ListenTCP("tcp", want)
		if err != nil {
			return nil, err
		}
		port := tcp.Addr().(*net.TCPAddr).Port
		udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: want.IP, Port: port, Zone: want.Zone})
		if err == nil {
			return &socket{tcp: tcp, udp: udp}, nil
		}
		_ = tcp.Close()
		if want.Port != 0 || try == portTries {
			return nil, err
		}
	}
}

// advertised returns the address that others are to dial. Advertise is [Config].Advertise.
func advertised(bound netip.AddrPort, advertise string, log *slog.Logger) (netip.AddrPort, error) {
	ip := bound.Addr().Unmap()
	host := address.ThisHost()
	if advertise == "" {
		var err error
		if ip.IsUnspecified() {
			ip, err = host.Sole(host.PrefersIPv4(ip))
		}
		return netip.AddrPortFrom(ip, bound.Port()), err
	}
	target, err := address.Parse(advertise, bound.Port())
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise: %w", err)
	}
	found, err := host.Advertise(context.Background(), target, ip, host.PrefersIPv4(ip))
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise: %w", err)
	}
	if found.Addr.Addr().IsUnspecified() {
		return netip.AddrPort{}, fmt.Errorf("cannot advertise %s: nobody can dial it; "+
			"name one of this machine's addresses", advertise)
	}
	if found.Warning != "" {
		log.Warn(found.Warning)
	}
	return found.Addr, nil
}
