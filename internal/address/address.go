// Package address reads and resolves the HOST[:PORT] that users type. It also chooses the address that
// a server advertises, and explains why an address could not be dialled.
package address

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// DefaultPort is the port of a seed that names none.
const DefaultPort = 7946

// maxResolved bounds the addresses taken from one name.
const maxResolved = 128

// A Target is a host, by name or address, and a port.
type Target struct {
	Host string
	Port uint16
}

// Parse reads HOST or HOST:PORT. An IPv6 address needs brackets only if a port
// follows.
func Parse(text string, defaultPort uint16) (Target, error) {
	text = strings.TrimSpace(text)
	t := Target{Host: text, Port: defaultPort}
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		t.Host = text[1 : len(text)-1]
	}
	_, err := netip.ParseAddr(t.Host)
	hasPort := err != nil && strings.Contains(text, ":") // the colons of an IPv6 address do not count
	if hasPort {
		host, port, err := net.SplitHostPort(text)
		if err != nil {
			return t, fmt.Errorf("%q is not HOST or HOST:PORT", text)
		}
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil || n == 0 {
			return t, fmt.Errorf("%q does not end in a port from 1 to 65535", text)
		}
		t = Target{host, uint16(n)}
	}
	if t.Host == "" || strings.ContainsAny(t.Host, "/,[]") || strings.ContainsFunc(t.Host, unicode.IsSpace) {
		return t, fmt.Errorf("%q does not name a host", text)
	}
	return t, nil
}

// Literal returns the target's address if it needs no resolving.
func (t Target) Literal() (netip.AddrPort, bool) {
	ip, err := netip.ParseAddr(t.Host)
	return netip.AddrPortFrom(ip.Unmap(), t.Port), err == nil
}

// Resolve returns the target's addresses in order, at least one. Of a name with
// both families, it returns IPv4 if v4 is set and IPv6 if not.
//
// Give ctx no deadline. The resolver has its own, and waits for seconds before it tries the next
// nameserver, so a shorter one can make every attempt fail.
func (t Target) Resolve(ctx context.Context, v4 bool) ([]netip.AddrPort, error) {
	if addr, ok := t.Literal(); ok {
		return []netip.AddrPort{addr}, nil
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", t.Host)
	var dnsErr *net.DNSError
	notFound := errors.As(err, &dnsErr) && dnsErr.IsNotFound
	emptyAnswer := err == nil && len(ips) == 0
	if notFound || emptyAnswer {
		return nil, fmt.Errorf("%s does not resolve: no such host", t.Host)
	}
	if err != nil {
		return nil, fmt.Errorf("%s does not resolve: the name service fails or does not answer", t.Host)
	}
	var preferred, others []netip.AddrPort
	for _, ip := range ips {
		if addr := netip.AddrPortFrom(ip.Unmap(), t.Port); addr.Addr().Is4() == v4 {
			preferred = append(preferred, addr)
		} else {
			others = append(others, addr)
		}
	}
	if len(preferred) == 0 {
		preferred = others
	}
	slices.SortFunc(preferred, netip.AddrPort.Compare)
	return preferred[:min(len(preferred), maxResolved)], nil
}

// Distinct sorts addrs and removes repeats, in place.
func Distinct(addrs []netip.AddrPort) []netip.AddrPort {
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return slices.Compact(addrs)
}

// Reachable returns a listener's HOST:PORT as others can dial it. If the host stands for all
// interfaces, own takes its place. Reachable reports false if listen is not HOST:PORT.
func Reachable(listen string, own netip.Addr) (string, bool) {
	host, port, err := net.SplitHostPort(listen)
	if err != nil {
		return "", false
	}
	if ip, _ := netip.ParseAddr(host); host == "" || ip.IsUnspecified() {
		host = own.String()
	}
	return net.JoinHostPort(host, port), true
}
