package server

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/reminder"
	"github.com/pilha-go/pilha/layers/transport"
)

const (
	// The address is looked up every seekEvery until the server is in a group, and then every checkEvery.
	seekEvery  = time.Second
	checkEvery = 10 * time.Second
)

// A locator keeps finding the address that a server should advertise, where that depends on the name
// service: because --advertise is a name, or because the machine has both IPv4 and IPv6 to choose from.
//
// A stack cannot change its address. So the locator starts it only once there is one, and starts it afresh
// if that changes before it has been in a group. After that it can only warn.
type locator struct {
	host     *host
	bound    netip.Addr
	name     address.Target // of --advertise; its port is zero if none is given
	seeds    []address.Target
	reminder reminder.Reminder

	hasStarted bool
	current    address.Advertised // zero leaves the choice to the transport
}

// newLocator returns nil for a server that needs none. The flags have been checked.
func newLocator(h *host) *locator {
	f := &h.flags
	bind, err := net.ResolveTCPAddr("tcp", cmp.Or(f.Bind, transport.DefaultBind))
	if f.Replicas > 0 || err != nil { // the transport says what is wrong
		return nil
	}
	l := &locator{host: h, bound: cmp.Or(bind.AddrPort().Addr().Unmap(), netip.IPv6Unspecified())}
	for _, text := range f.Join {
		seed, _ := address.Parse(text, address.DefaultPort)
		l.seeds = append(l.seeds, seed)
	}
	if f.Advertise == "" {
		if !l.mayNeedIPv6(address.ThisHost()) {
			return nil
		}
		return l
	}
	l.name, _ = address.Parse(f.Advertise, 0)
	if _, isLiteral := l.name.Literal(); isLiteral {
		return nil
	}
	return l
}

func (l *locator) mayNeedIPv6(machine address.Host) bool {
	return l.bound.IsUnspecified() && len(l.seeds) > 0 && machine.IsDualStack()
}

// start gives the host a placeholder, and goes on by itself until ctx ends.
func (l *locator) start(ctx context.Context) error {
	h := l.host
	placeholder, err := h.declare(h.loneConfig(""), slog.Default())
	if err != nil {
		return err
	}
	placeholder.name = cmp.Or(h.flags.Name, h.flags.Advertise, none)
	placeholder.waitingFor.Store(new("waiting for the name service, to learn which address to advertise"))
	h.replicas[0].Store(placeholder)
	go func() {
		for ctx.Err() == nil {
			if err := l.step(ctx); err != nil {
				h.fail(err)
				return
			}
			l.pause(ctx)
		}
	}()
	return nil
}

func (l *locator) hasBeenInAGroup() bool { return len(l.host.replica(0).control.Views()) > 0 }

func (l *locator) pause(ctx context.Context) {
	wait := seekEvery
	if l.hasBeenInAGroup() {
		wait = checkEvery
	}
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
}

// step looks the address up once, and acts on it. An error is that of starting the stack.
func (l *locator) step(ctx context.Context) error {
	found, err := l.lookUp(ctx)
	switch {
	case ctx.Err() != nil:
		return nil
	case err == nil && l.hasStarted:
		return l.followChange(found)
	case err == nil:
		l.hasStarted = true
		defer close(l.host.started)
		return l.startAt(found)
	case !l.hasStarted:
		l.reportWaiting(err)
	}
	return nil
}

// reportWaiting tells STATUS and the log why the server has not started.
func (l *locator) reportWaiting(lookupErr error) {
	reason := "the name to advertise, " + lookupErr.Error()
	l.host.replica(0).waitingFor.Store(&reason)
	if l.reminder.Due() {
		slog.Warn("not serving", "state", "joining", "reason", reason+"; trying again")
	}
}

// followChange acts on an address that was found after the stack had started, if it is a new one.
func (l *locator) followChange(found address.Advertised) error {
	isUnchanged := found.Addr == l.current.Addr || slices.Contains(found.All, l.current.Addr)
	if isUnchanged || !found.Addr.IsValid() {
		return nil
	}
	if !l.hasBeenInAGroup() {
		slog.Info("starting afresh, as the address to advertise has changed", "to", found.Addr.Addr())
		return l.startAt(found)
	}
	if l.reminder.Due() {
		slog.Warn("the address to advertise has changed; restart this server, so that the others dial the new one",
			"advertising", l.host.replica(0).status().Addr, "found", found.Addr.Addr(),
			"event", logevent.ServerAddressChanged)
	}
	return nil
}

func (l *locator) lookUp(ctx context.Context) (address.Advertised, error) {
	machine := address.ThisHost()
	var peer netip.AddrPort
	var needsIPv6 bool
	if l.mayNeedIPv6(machine) {
		peer, needsIPv6 = address.IPv6Peer(ctx, l.seeds)
	}
	if l.name.Host != "" {
		return machine.Advertise(ctx, l.name, l.bound, machine.PrefersIPv4(l.bound) && !needsIPv6)
	}
	if !needsIPv6 {
		return address.Advertised{}, nil
	}
	own, _ := address.SourceFor(peer) // without a route, the transport logs why it cannot reach the peer
	return address.Advertised{Addr: netip.AddrPortFrom(own, 0)}, nil
}

func (l *locator) startAt(found address.Advertised) error {
	l.current = found
	if found.Warning != "" {
		slog.Warn("--advertise: " + found.Warning)
	}
	var advertise string
	switch addr := found.Addr; {
	case addr.Port() != 0:
		advertise = addr.String()
	case addr.IsValid():
		advertise = addr.Addr().String()
	}
	return l.host.startLone(advertise)
}
