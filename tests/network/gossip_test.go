package network

import (
	"bytes"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// exchange sends bytes to a node's port, and returns what comes back.
func exchange(t *testing.T, addr string, data []byte) []byte {
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	_, err = conn.Write(data)
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	reply, err := io.ReadAll(conn)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	return reply
}

// A stranger gets a genuine sealed message, as a complaint about a false one.
// Nothing that it can change may do harm.
func TestGenuineGossipThatIsAlteredDoesNoHarm(t *testing.T) {
	t.Parallel()
	g := newGroup(t)
	g.net.Key = bytes.Repeat([]byte{7}, 32)
	n := g.add()
	g.settle()
	const head = 5 // the type and the length; the version follows
	stream := exchange(t, n.addr(), append([]byte{10, 0, 0, 0, 40, 1}, make([]byte, 39)...))
	require.Greater(t, len(stream), head)

	for _, at := range []int{0, head, head + 1, len(stream) - 1} {
		altered := bytes.Clone(stream)
		altered[at] ^= 1
		exchange(t, n.addr(), altered)
	}

	g.add()
	g.settle()
	require.NoError(t, n.regs.Write(patient(t), 0, 1))
}
