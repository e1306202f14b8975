package codec

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type sample struct {
	View  view.View
	Next  *sample
	Blob  []byte
	Addrs []netip.AddrPort
}

var full = sample{
	View: view.View{
		Group: 1 << 63, Number: 7, Floor: 2, Settings: stack.Settings{{Name: "mode", Value: "atomic"}},
		Members: []view.Member{{Name: "a", ID: 9, Addr: netip.MustParseAddrPort("[::1]:7946")}},
	},
	Next: &sample{Blob: []byte{1}}, Addrs: []netip.AddrPort{{}},
}

func TestRoundTrip(t *testing.T) {
	got, err := Decode[sample](Encode(full))
	require.NoError(t, err)
	assert.Equal(t, full, got)
}

func TestALaterVersionMayAddFields(t *testing.T) {
	got, err := Decode[struct{ Blob []byte }](Encode(sample{View: full.View, Blob: []byte{5}}))
	require.NoError(t, err)
	assert.Equal(t, []byte{5}, got.Blob)
}

func TestHostileBytesAreRefused(t *testing.T) {
	for want, data := range map[string][]byte{
		"longer than the message": {0xc6, 0x7f, 0xff, 0xff, 0xff},
		"EOF":                     {0xdd, 0x7f, 0xff, 0xff, 0xff},
		"nested too deeply":       bytes.Repeat([]byte{0x91}, 100_000),
		"too many values":         append([]byte{0xdc, 0xff, 0xff}, bytes.Repeat([]byte{0xc0}, 0xffff)...),
		"bytes after the end":     {0x80, 0x00},
		"extension":               {0xc9, 0x7f, 0xff, 0xff, 0xff, 1},
		"over the limit":          make([]byte, maxSize+1),
	} {
		_, err := Decode[sample](stack.NewMessage(data))
		assert.ErrorContains(t, err, want)
	}
}

func FuzzDecode(f *testing.F) {
	encoded := Encode(full)
	f.Add(encoded.Bytes())
	f.Add([]byte("\x81\xa5Addrs\x91\xc0"))
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := Decode[sample](stack.NewMessage(data))
		if err == nil {
			decoded := len(v.Blob) + len(v.Addrs) + len(v.View.Members)
			require.LessOrEqual(t, decoded, len(data), "more came out than went in")
		}
	})
}
