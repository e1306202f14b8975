package transport

import (
	"errors"
	"log/slog"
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

// dialFailures tracks the addresses to which no link can be made, so that the log can say why
// without repeating itself.
type dialFailures map[netip.AddrPort]*failureStreak

// A failureStreak is the failed attempts to reach one address since a link to it was last made.
type failureStreak struct {
	first, last time.Time
	logged      map[layers.Cause]bool
	reminder    membership.Reminder
}

// record notes a failed attempt. A refusal is logged at once, and again for as long as it lasts.
// Any other cause is logged once, when the address has failed for logAfter.
func (f dialFailures) record(log *slog.Logger, now time.Time, addr netip.AddrPort, cause layers.Cause, detail string) {
	streak := f[addr]
	if streak == nil {
		if len(f) >= maxLinks {
			return
		}
		streak = &failureStreak{first: now, logged: map[layers.Cause]bool{}}
		f[addr] = streak
	}
	streak.last = now
	if cause == layers.Foreign {
		if streak.reminder.Due(now) {
			log.Warn("a server refuses this one", "address", addr, "why", detail)
		}
		return
	}
	if now.Sub(streak.first) >= logAfter && !streak.logged[cause] {
		streak.logged[cause] = true
		log.Info("cannot reach a server", "address", addr, "why", detail)
	}
}

// expire forgets the addresses that are no longer dialled.
func (f dialFailures) expire(now time.Time) {
	maps.DeleteFunc(f, func(_ netip.AddrPort, s *failureStreak) bool { return now.Sub(s.last) > idleTimeout })
}

// logHandshake logs what is wrong, if anything, with a process that has dialled this one. From is
// where its connection came from, advertised is the address that it gave, and err is the outcome
// of the handshake.
func (l *layer) logHandshake(from net.Addr, advertised netip.AddrPort, err error) {
	log := l.port.Log()
	isRemote := !from.(*net.TCPAddr).IP.IsLoopback()
	var told refusal
	switch {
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
