package transport

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
)

// logAfter is how long an address must have failed before the log says so. A server that starts or
// restarts is unreachable for a moment.
const logAfter = 5 * time.Second

// A trouble is the failures of the links to one address since one was last made.
type trouble struct {
	since, last time.Time
	logged      map[layers.Cause]bool
	reminder    membership.Reminder
}

// noteFailure logs why an address cannot be reached: once for each cause, and again and again if what
// listens there refuses this process.
func (l *layer) noteFailure(k *link, cause layers.Cause, detail string) {
	if k.established.Load() {
		delete(l.troubles, k.addr)
		return
	}
	now, t := l.port.Now(), l.troubles[k.addr]
	if t == nil {
		if len(l.troubles) >= maxLinks {
			return
		}
		t = &trouble{since: now, logged: map[layers.Cause]bool{}}
		l.troubles[k.addr] = t
	}
	t.last = now
	switch {
	case cause == layers.Foreign && t.reminder.Due(now):
		l.port.Log().Warn("a server refuses this one", "address", k.addr, "why", detail)
	case cause != layers.Foreign && now.Sub(t.since) >= logAfter && !t.logged[cause]:
		t.logged[cause] = true
		l.port.Log().Info("cannot reach a server", "address", k.addr, "why", detail)
	}
}

// forgetTroubles drops those of the addresses that are no longer dialled.
func (l *layer) forgetTroubles() {
	maps.DeleteFunc(l.troubles, func(_ netip.AddrPort, t *trouble) bool { return l.port.Now().Sub(t.last) > idleTimeout })
}

// remarkOn logs what is wrong with a process that has dialled this one from an address, and has
// advertised another. The error is that of the handshake.
func (l *layer) remarkOn(from net.Addr, advertised netip.AddrPort, err error) {
	var told refusal
	isRemote := !from.(*net.TCPAddr).IP.IsLoopback()
	switch log := l.port.Log(); {
	case address.IsAlert(err), errors.Is(err, errWrongKey):
		if l.turnedAway.Due() {
			log.Warn("a server with another key has called", "from", from)
		}
	case errors.As(err, &told):
		if l.turnedAway.Due() {
			log.Warn("turned a server away", "from", from, "it_was_told", printable(string(told)))
		}
	case err == nil && isRemote && advertised.Addr().IsLoopback():
		if l.misadvertised.Due() {
			log.Warn("a server on another host advertises a loopback address, where this one cannot answer it; "+
				"it must bind and advertise an address of its host", "from", from, "advertises", advertised)
		}
	}
}

func family(addr netip.AddrPort) string {
	if addr.Addr().Is4() {
		return "IPv4"
	}
	return "IPv6"
}
