package process

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/pilha-go/pilha/internal/logevent"
)

const (
	nameserverIP = "198.18.0.253"
	silentIP     = "198.18.0.254"
)

// A nameserver answers on a lan, beside one that takes queries and never answers.
type nameserver struct {
	mu    sync.Mutex
	names map[string]netip.Addr
}

func (l *lan) startNameservers() *nameserver {
	listen := func(ip string) net.PacketConn {
		l.ip("hub", "addr add "+ip+"/24 dev br0")
		conn, err := inNamespace(l.prefix+"hub", func() (net.PacketConn, error) {
			return net.ListenPacket("udp", ip+":53")
		})
		require.NoError(l.t, err)
		l.t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	listen(silentIP)
	n := &nameserver{names: map[string]netip.Addr{}}
	go n.serve(listen(nameserverIP))
	return n
}

func (n *nameserver) set(name, ip string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.names[name+"."] = netip.MustParseAddr(ip)
}

func (n *nameserver) serve(conn net.PacketConn) {
	buf := make([]byte, 1500)
	for {
		size, from, err := conn.ReadFrom(buf)
		if err != nil {
			return
		}
		var query dnsmessage.Message
		if query.Unpack(buf[:size]) == nil && len(query.Questions) == 1 {
			packet, _ := n.answer(query).Pack()
			_, _ = conn.WriteTo(packet, from)
		}
	}
}

func (n *nameserver) answer(query dnsmessage.Message) *dnsmessage.Message {
	n.mu.Lock()
	defer n.mu.Unlock()
	q := query.Questions[0]
	header := dnsmessage.Header{ID: query.ID, Response: true, RecursionAvailable: true}
	reply := &dnsmessage.Message{Header: header, Questions: query.Questions}
	ip, known := n.names[q.Name.String()]
	if !known {
		reply.RCode = dnsmessage.RCodeNameError
	} else if q.Type == dnsmessage.TypeA {
		reply.Answers = []dnsmessage.Resource{{
			Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class},
			Body:   &dnsmessage.AResource{A: ip.As4()},
		}}
	}
	return reply
}

// resolveWith gives a server's processes a resolv.conf and a hosts file of their own.
func (s *server) resolveWith(hosts string, nameservers ...string) {
	conf := ""
	for _, ip := range nameservers {
		conf += "nameserver " + ip + "\n"
	}
	mounts := fmt.Sprintf(`mount --bind %q /etc/resolv.conf && mount --bind %q /etc/hosts && exec "$@"`,
		tempFile(s.t, conf), tempFile(s.t, hosts))
	// ip has made its mounts private.
	s.argv = slices.Insert(s.argv, len(strings.Fields("ip netns exec NAME")), "sh", "-c", mounts, "sh")
}

func TestNamesWorkWhileTheFirstNameserverIsSilent(t *testing.T) {
	t.Parallel()
	l := newLAN(t, 2, false, "--insecure")
	dns := l.startNameservers()
	a := l.servers[0]
	b := l.servers[1]
	dns.set("a.test", a.ip())
	dns.set("b.test", b.ip())
	b.resolveWith("", silentIP, nameserverIP)
	b.argv = append(b.argv, "--join", "a.test", "--advertise", "b.test")
	l.settle(a.start(), b.start())
}

func TestNamesThatResolveLateOrWronglyAtFirstAreWaitedFor(t *testing.T) {
	t.Parallel()
	l := newLAN(t, 3, true, "--insecure", "--timeout", "2s")
	dns := l.startNameservers()
	a := l.servers[0]
	b := l.servers[1]
	impatient := l.servers[2]
	for _, s := range l.without(a) {
		s.resolveWith("", nameserverIP)
		s.argv = append(s.argv, "--join", a.bind, "--advertise", s.name+".test")
		s.start().awaitLog(s.name + ".test does not resolve: no such host")
	}
	assert.Equal(t, "joining", b.status()["state"])
	assert.Regexp(t, "^ERR unavailable: .*b.test does not resolve", b.ask("LER 1"))
	impatient.signal(syscall.SIGTERM)
	assert.Equal(t, 0, impatient.wait())

	l.settle(a.start())
	dns.set("b.test", "198.18.0.99") // as of an earlier container
	b.awaitLog("cannot reach this server at 198.18.0.99")
	dns.set("b.test", b.ip())
	l.settle(a, b)
	dns.set("b.test", "198.18.0.98")
	b.awaitLog(event(logevent.ServerAddressChanged))
}

func TestNamesThatTheHostsFileMapsToLoopbackAreNotAdvertisedSo(t *testing.T) {
	t.Parallel()
	l := newLAN(t, 3, false, "--insecure")
	a := l.servers[0]
	b := l.servers[1]
	c := l.servers[2]
	b.resolveWith("127.0.1.1 db2\n", nameserverIP)
	b.argv = append(b.argv, "--join", a.bind, "--advertise", "db2")
	l.settle(a.start(), b.start())
	assert.Contains(t, b.stderr.String(), "advertising "+b.ip()+" instead")

	c.resolveWith("127.0.1.1 db3\n", nameserverIP)
	c.argv = append(c.argv, "--join", a.bind, "--bind", "db3:7946")
	c.start().awaitLog("--bind: db3 resolves to 127.0.1.1 here")
	a.awaitLog("advertises a loopback address")
}

func TestNamesOfIPv6PeersMakeADualStackHostAdvertiseIPv6(t *testing.T) {
	t.Parallel()
	l := newLAN(t, 4, false, "--insecure")
	onlyV6 := l.servers[0]
	dual := l.servers[1]
	founder := l.servers[2]
	stranded := l.servers[3]
	for i, s := range l.servers {
		l.ip(s.name, fmt.Sprintf("addr add 2001:db8::%d/64 dev eth0 nodad", i+1))
		s.argv = append(s.argv, "--bind", "[::]:7946")
	}
	for _, s := range []*server{onlyV6, stranded} {
		l.ip(s.name, "addr del "+s.ip()+"/24 dev eth0")
	}
	dual.resolveWith("2001:db8::1 a.test\n", nameserverIP)
	dual.argv = append(dual.argv, "--join", "a.test")
	l.settle(onlyV6.start(), dual.start())
	assert.Equal(t, "[2001:db8::2]:7946", dual.status()["address"])

	// A founder has no seeds to go by, so the server that cannot reach it says why.
	founder.argv = append(founder.argv, "--group", "other")
	stranded.argv = append(stranded.argv, "--group", "other", "--join", "2001:db8::3")
	founder.start()
	stranded.start().awaitLog("it advertises IPv4 where this server advertises IPv6")
}
