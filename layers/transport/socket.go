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

func listen(bind, advertise string, log *slog.Logger) (*socket, error) {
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
	if s.advertised, err = advertised(bound.AddrPort(), advertise, log); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func advertised(bound netip.AddrPort, advertise string, log *slog.Logger) (netip.AddrPort, error) {
	ip, host := bound.Addr().Unmap(), address.ThisHost()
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
		return netip.AddrPort{}, fmt.Errorf("cannot advertise %s: nobody can dial it; name one of this machine's addresses", advertise)
	}
	if found.Warning != "" {
		log.Warn(found.Warning)
	}
	return found.Addr, nil
}
