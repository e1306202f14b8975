package gossip

import (
	"errors"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/hashicorp/memberlist"
	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/address"
)

// Nothing in this file touches the network.
var (
	selfAddr  = netip.MustParseAddrPort("127.0.0.1:1")
	otherAddr = netip.MustParseAddrPort("127.0.0.1:2")
)

func otherNode(name string) *memberlist.Node {
	return &memberlist.Node{Name: name, Addr: otherAddr.Addr().AsSlice(), Port: otherAddr.Port()}
}

func TestAnAddressIsDeadOnlyWhenItsLastProcessIs(t *testing.T) {
	book := newAddressBook(selfAddr)
	book.setSeeds([]netip.AddrPort{selfAddr, otherAddr}, "")
	book.NotifyJoin(otherNode("old"))
	book.NotifyJoin(otherNode("restarted"))

	book.NotifyLeave(otherNode("old"))
	_, dead := book.takeChanges()
	assert.Empty(t, dead)
	assert.Empty(t, book.missing())

	book.NotifyLeave(otherNode("restarted"))
	_, dead = book.takeChanges()
	assert.Equal(t, []netip.AddrPort{otherAddr}, dead)
	assert.Equal(t, []netip.AddrPort{otherAddr}, book.missing())
}

func TestASeedThatStopsResolvingKeepsItsAddresses(t *testing.T) {
	book := newAddressBook(selfAddr)
	r := newSeedResolver([]address.Target{{Host: "db"}}, true, book, slog.New(slog.DiscardHandler))

	r.record(t.Context(), 0, []netip.AddrPort{otherAddr}, nil)
	contacts, _ := book.takeChanges()
	assert.Empty(t, contacts.Problem)

	r.record(t.Context(), 0, nil, errors.New("db is unknown"))
	contacts, _ = book.takeChanges()
	assert.Equal(t, []netip.AddrPort{otherAddr}, contacts.Seeds)
	assert.Equal(t, "seed db is unknown", contacts.Problem)
}
