package address

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestANameIsAdvertisedAsAnAddressThatOthersCanReach(t *testing.T) {
	for _, c := range []struct {
		name, resolved, bound, interfaces string
		want, warning                     string
	}{
		{"db1", "127.0.1.1", "::", "192.0.2.1", "192.0.2.1", "advertising 192.0.2.1 instead"},
		{"db1", "127.0.0.1", "::", "192.0.2.1", "192.0.2.1", "advertising 192.0.2.1 instead"},
		{"db1.example", "127.0.1.1", "192.0.2.2", "192.0.2.1 192.0.2.2", "192.0.2.2", "advertising 192.0.2.2 instead"},
		{"db1", "127.0.1.1", "::", "192.0.2.1 192.0.2.2", "127.0.1.1",
			"no other machine can reach that; advertise one"},
		{"db1", "127.0.1.1 192.0.2.9", "::", "192.0.2.1", "192.0.2.9", ""},
		{"db", "192.0.2.1 192.0.2.2", "::", "192.0.2.2", "192.0.2.2", ""},
		{"localhost", "127.0.0.1", "::", "192.0.2.1", "127.0.0.1", ""},
	} {
		host := Host{Name: "db1"}
		for ip := range strings.FieldsSeq(c.interfaces) {
			host.Addrs = append(host.Addrs, netip.MustParseAddr(ip))
		}
		var addrs []netip.AddrPort
		for ip := range strings.FieldsSeq(c.resolved) {
			addrs = append(addrs, netip.MustParseAddrPort(ip+":7946"))
		}
		got := host.choose(c.name, addrs, netip.MustParseAddr(c.bound), true)
		assert.Equal(t, c.want+":7946", got.Addr.String(), c)
		assert.Contains(t, got.Warning, c.warning, c)
		assert.Equal(t, c.warning == "", got.Warning == "", c)
	}
}

func TestIPv6IsNeededOnlyIfNoSeedNeedsIPv4(t *testing.T) {
	v4, v6 := Target{"192.0.2.1", 1}, Target{"2001:db8::1", 1}
	_, needed := IPv6Peer(t.Context(), []Target{v6})
	assert.True(t, needed)
	_, needed = IPv6Peer(t.Context(), []Target{v6, v4})
	assert.False(t, needed)
}
