package network

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/pilha-go/pilha/apps/control"
)

// loopbackNames holds the names that the test's name server resolves, all to
// 127.0.0.1.
var loopbackNames sync.Map

// dialNameServer returns a pipe to a name server that answers one query.
func dialNameServer(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		defer func() { _ = far.Close() }()
		var size uint16
		if binary.Read(far, binary.BigEndian, &size) != nil {
			return
		}
		query, m := make([]byte, size), dnsmessage.Message{}
		if _, err := io.ReadFull(far, query); err != nil || m.Unpack(query) != nil {
			return
		}
		q := m.Questions[0]
		m.Response = true
		m.Authoritative = true
		m.Additionals = nil
		if _, known := loopbackNames.Load(q.Name.String()); !known {
			m.RCode = dnsmessage.RCodeNameError
		} else if q.Type == dnsmessage.TypeA {
			m.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class},
				Body:   &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}},
			}}
		}
		if reply, err := m.Pack(); err == nil {
			_, _ = far.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}
	}()
	return near, nil
}

func TestASeedsNameDoesNotResolveYet(t *testing.T) {
	t.Parallel()
	g := groupOf(t, 1)
	_, port, _ := net.SplitHostPort(g.nodes[0].addr())
	name := "seed" + port + ".test."
	g.seeds = []string{name + ":" + port}
	joiner := g.add()
	reason := name + " does not resolve: no such host"
	joiner.await(func(s control.Status) bool { return strings.Contains(s.Reason, reason) })

	loopbackNames.Store(name, true)
	defer loopbackNames.Delete(name)
	g.settle()
	require.NoError(t, joiner.regs.Write(testContext(t), 0, 1))
}
