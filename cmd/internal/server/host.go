package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const anyLoopbackPort = "127.0.0.1:0"

// A host is the replicas of this process: one, or those of --replicas.
type host struct {
	app      App
	flags    Flags
	secrets  *secrets
	port     *console.Port
	clients  string    // the client port's address, or empty
	late     error     // why a request is given up
	notices  io.Writer // the terminal, if there is one
	watchers sync.WaitGroup
	// broken ends, with the cause, when a replica fails.
	broken context.Context
	fail   context.CancelCauseFunc

	names    []string                  // empty without --replicas
	replicas []atomic.Pointer[replica] // the latest for each name
	// started is closed once no replica is a stand-in.
	started chan struct{}

	changing sync.Mutex // held for a START or the shutdown

	mu        sync.Mutex
	announced view.View
	closed    bool // set with both locks held
}

func newHost(app App, flags Flags, secrets *secrets) *host {
	h := &host{app: app, flags: flags, secrets: secrets, started: make(chan struct{})}
	h.replicas = make([]atomic.Pointer[replica], max(flags.Replicas, 1))
	h.late = fmt.Errorf("the timeout of %v has passed", flags.Timeout)
	h.broken, h.fail = context.WithCancelCause(context.Background())
	for i := range flags.Replicas {
		h.names = append(h.names, string(rune('a'+i)))
	}
	return h
}

// startAll starts the replicas. A server that has to find its address first does so until ctx ends.
func (h *host) startAll(ctx context.Context) error {
	h.findMisnamedData()
	if err := h.checkLayout(); err != nil {
		return err
	}
	if locator := newLocator(h); locator != nil {
		return locator.start(ctx)
	}
	defer close(h.started)
	if h.flags.Replicas == 0 {
		return h.startLone(h.flags.Advertise)
	}
	// A name of its own keeps this group from drawing in a server that happens
	// to get the port of a killed replica. On disk the name has to last.
	if h.flags.Data == "" {
		h.flags.Group = rand.Text()
	}
	for i := range h.names {
		if err := h.restart(i); err != nil {
			return errors.Join(err, h.shutdown())
		}
	}
	return nil
}

// loneConfig returns that of a server without --replicas.
func (h *host) loneConfig(advertise string) Config {
	f := &h.flags
	cfg := Config{
		Transport: transport.Config{Bind: f.Bind, Advertise: advertise, Group: f.Group},
		Gossip:    gossip.Config{Seeds: f.Join},
	}
	cfg.identify(f.Name, int(f.Expect), string(f.Data))
	return cfg
}

// startLone starts the one replica of a server without --replicas, in place of any that it has.
func (h *host) startLone(advertise string) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	if h.closed {
		return nil
	}
	if old := h.replica(0); old != nil && old.waitingFor.Load() == nil {
		_ = old.stack.Close() // it has the port; its watcher reports a failure
	}
	anyPort := h.flags.Bind == "" && len(h.flags.Join) > 0
	r, err := h.start(h.loneConfig(advertise), anyPort, slog.Default())
	if err != nil {
		return err
	}
	if old := h.replicas[0].Swap(r); old != nil {
		_ = old.stack.Close() // which ends the calls that wait at a stand-in
	}
	return nil
}

// service returns the client port as other servers are to name it to clients. Over TLS that is by
// the advertised name, if the certificate is for that, since it is seldom for an address.
func (h *host) service() string {
	cert := h.secrets.certificate.Load()
	target, err := address.Parse(h.flags.Advertise, 1)
	if cert == nil || err != nil || cert.leaf.VerifyHostname(target.Host) != nil {
		return h.clients
	}
	listen, err := netip.ParseAddrPort(h.clients)
	if err != nil || !listen.Addr().IsUnspecified() {
		return h.clients
	}
	return net.JoinHostPort(target.Host, strconv.Itoa(int(listen.Port())))
}

// declare returns a replica that has not started.
func (h *host) declare(cfg Config, log *slog.Logger) (*replica, error) {
	cfg.Control, cfg.Mesh.Service = control.New(), h.service()
	cfg.Transport.Keyring, cfg.Transport.SuspectAfter = h.secrets.keyring, h.flags.SuspectAfter
	layers, service := h.app.Declare(cfg)
	s, err := stack.NewWith(stack.Options{Logger: log}, layers...)
	if err != nil {
		return nil, err
	}
	forcible := !h.app.Viewless || h.app.Weighted
	return &replica{stack: s, control: cfg.Control, service: service, viewless: h.app.Viewless, forcible: forcible}, nil
}

// start starts a replica; with anyPort, on a free port if its own is taken.
func (h *host) start(cfg Config, anyPort bool, log *slog.Logger) (*replica, error) {
	r, err := h.declare(cfg, log)
	if err != nil {
		return nil, err
	}
	if err := r.stack.Start(); err != nil {
		if op := (*net.OpError)(nil); !errors.As(err, &op) || op.Op != "listen" {
			return nil, err
		} else if !anyPort {
			return nil, fmt.Errorf("%w; choose another with --bind, and name a member with --join if the group exists", err)
		}
		cfg.Transport.Bind = anyLoopbackPort
		return h.start(cfg, false, log)
	}
	// The first status brings the name and address; a failure shows in watch.
	status, _ := r.control.Await(context.Background(), func(s control.Status) bool { return s.Name != "" })
	if len(h.names) == 0 && status.Name != "" {
		slog.Info("started", "name", status.Name, "address", status.Addr)
	}
	h.watchers.Go(func() { h.watch(r) })
	return r, nil
}

// watch announces the replica's views until it stops.
func (h *host) watch(r *replica) {
	var seen view.View
	for {
		status, err := r.control.Await(context.Background(), func(s control.Status) bool { return s.View.Number != seen.Number })
		if err != nil {
			break
		}
		seen = status.View
		h.announce(seen)
	}
	<-r.stack.Done()
	var refused *view.RefusedError
	if err := r.stack.Err(); errors.As(err, &refused) && refused.Forgotten && len(h.names) > 0 {
		slog.Warn("a replica has stopped", "why", refused.Reason) // the others go on
	} else if err != nil {
		h.fail(err)
	}
}

func (h *host) replica(i int) *replica { return h.replicas[i].Load() }

func (h *host) leaving() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.closed
}

func (h *host) running() (all []*replica) {
	for i := range h.replicas {
		if r := h.replica(i); r != nil && r.running() {
			all = append(all, r)
		}
	}
	return all
}

// restart starts one of --replicas, on its old port if it had one.
func (h *host) restart(i int) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	cfg, dir := Config{Transport: transport.Config{Bind: anyLoopbackPort, Group: h.flags.Group}}, ""
	if h.flags.Data != "" {
		dir = filepath.Join(string(h.flags.Data), h.names[i])
	}
	cfg.identify(h.names[i], len(h.names), dir)
	switch old := h.replica(i); {
	case h.closed:
		return errShuttingDown
	case old != nil && old.running():
		return fmt.Errorf("%s %w", h.names[i], errRunning)
	case old != nil && old.control.Status().Addr.IsValid():
		cfg.Transport.Bind = old.control.Status().Addr.String()
	}
	for _, r := range h.running() {
		if addr := r.control.Status().Addr; addr.IsValid() { // else it is failing
			cfg.Gossip.Seeds = append(cfg.Gossip.Seeds, addr.String())
		}
	}
	r, err := h.start(cfg, true, slog.With("replica", h.names[i]))
	if err != nil {
		return err
	}
	h.replicas[i].Store(r)
	return nil
}

// settle waits, for a short while at most, until ok is true of all replicas.
func (h *host) settle(ctx context.Context, ok func(control.Status) bool) {
	const enough = 2 * time.Second // to found or join a group that is there
	ctx, cancel := context.WithTimeout(ctx, enough)
	defer cancel()
	for _, r := range h.running() {
		_, _ = r.control.Await(ctx, ok) // later commands will say what is amiss
	}
}

func serving(s control.Status) bool { return s.State == view.Serving }

// shutdown has the replicas leave their group, and returns the first failure of
// any. One that cannot leave in time counts as crashed, which is no failure.
func (h *host) shutdown() error {
	h.changing.Lock()
	defer h.changing.Unlock()
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), h.flags.Timeout)
	defer cancel()
	var leavers sync.WaitGroup
	for _, r := range h.running() {
		leavers.Go(func() {
			if err := r.stack.Shutdown(ctx); errors.Is(err, context.DeadlineExceeded) {
				slog.Warn("could not leave the group in time; the others will see a crash")
			}
		})
	}
	leavers.Wait()
	h.watchers.Wait()
	return context.Cause(h.broken)
}
