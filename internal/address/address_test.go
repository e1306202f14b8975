package address

import (
	"net"
	"net/netip"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]Target{
		"db1": {"db1", 7}, "db1:80": {"db1", 80}, "127.0.0.1": {"127.0.0.1", 7},
		"::1": {"::1", 7}, "[::1]": {"::1", 7}, "[::1]:80": {"::1", 80}, "[fe80::1%eth0]:80": {"fe80::1%eth0", 80},
	} {
		got, err := Parse(text, 7)
		require.NoError(t, err, text)
		assert.Equal(t, want, got)
	}
	malformed := []string{"", ":80", "db1:", "db1:0", "db1:65536", "db1:http", "http://db1:80", "a b", "a:1:2"}
	for _, text := range malformed {
		_, err := Parse(text, 7)
		assert.Error(t, err, text)
	}
}

func TestResolvePrefersOneFamily(t *testing.T) {
	got, err := Target{"localhost", 80}.Resolve(t.Context(), true)
	require.NoError(t, err)
	assert.Contains(t, got, netip.MustParseAddrPort("127.0.0.1:80"))
	assert.NotContains(t, got, netip.MustParseAddrPort("[::1]:80"))
}

// What is accepted reads back the same from its standard form.
func FuzzParse(f *testing.F) {
	f.Add("db1:80")
	f.Add("[fe80::1%eth0]")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Parse(text, 7); err == nil {
			again, err := Parse(net.JoinHostPort(got.Host, strconv.Itoa(int(got.Port))), 9)
			require.NoError(t, err)
			require.Equal(t, got, again)
		}
	})
}
