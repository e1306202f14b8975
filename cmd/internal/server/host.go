package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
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

// A host starts and stops the replicas of this process: one, or those of --replicas.
type host struct {
	app        App
	flags      Flags
	secrets    *secrets
	announcer  *announcer
	port       *console.Port
	clientAddr string // of the client port, or empty
	errTimeout error  // the cause with which a request's context ends after --timeout

	names    []string                  // empty without --replicas
	replicas []atomic.Pointer[replica] // the latest for each name
	// started is closed once no replica is a placeholder.
	started  chan struct{}
	watchers sync.WaitGroup // one goroutine for each replica that runs
	// failed ends, with the cause, when a replica fails.
	failed context.Context
	fail   context.CancelCauseFunc

	changing sync.Mutex  // held while a replica starts, and for the shutdown
	leaving  atomic.Bool // the shutdown has begun; set with changing held
}

func newHost(app App, flags Flags, secrets *secrets) *host {
	h := &host{
		app:        app,
		flags:      flags,
		secrets:    secrets,
		announcer:  &announcer{viewless: app.Viewless},
		errTimeout: fmt.Errorf("the timeout of %v has passed", flags.Timeout),
		replicas:   make([]atomic.Pointer[replica], max(flags.Replicas, 1)),
		started:    make(chan struct{}),
	}
	h.failed, h.fail = context.WithCancelCause(context.Background())
	for i := range flags.Replicas {
		h.names = append(h.names, string(rune('a'+i)))
	}
	return h
}

// hasNamedReplicas reports whether the server was started with --replicas.
func (h *host) hasNamedReplicas() bool { return len(h.names) > 0 }

// startAll starts the replicas. A server that has to find its address first does so until ctx ends.
func (h *host) startAll(ctx context.Context) error {
	h.flags.Data = findMisnamedData(h.flags.Data)
	if err := checkLayout(string(h.flags.Data), h.hasNamedReplicas()); err != nil {
		return err
	}
	if locator := newLocator(h); locator != nil {
		return locator.start(ctx)
	}
	defer close(h.started)
	if !h.hasNamedReplicas() {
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

// loneConfig returns the configuration of a server without --replicas.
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
	if h.leaving.Load() {
		return nil
	}
	if old := h.replica(0); old != nil && !old.isPlaceholder() {
		_ = old.stack.Close() // to free its port; its watcher reports a failure
	}
	anyPort := h.flags.Bind == "" && len(h.flags.Join) > 0
	r, err := h.start(h.loneConfig(advertise), anyPort, slog.Default())
	if err != nil {
		return err
	}
	old := h.replicas[0].Swap(r)
	if old != nil {
		_ = old.stack.Close() // this ends the calls that wait at a placeholder
	}
	return nil
}

// advertisedClientAddr returns the address of the client port that other servers give to clients. Over
// TLS it uses the advertised name if the certificate covers that, since certificates seldom cover addresses.
func (h *host) advertisedClientAddr() string {
	cert := h.secrets.certificate.Load()
	target, err := address.Parse(h.flags.Advertise, 1)
	if cert == nil || err != nil || cert.leaf.VerifyHostname(target.Host) != nil {
		return h.clientAddr
	}
	listen, err := netip.ParseAddrPort(h.clientAddr)
	if err != nil || !listen.Addr().IsUnspecified() {
		return h.clientAddr
	}
	return net.JoinHostPort(target.Host, strconv.Itoa(int(listen.Port())))
}

// declare returns a replica that has not started.
func (h *host) declare(cfg Config, log *slog.Logger) (*replica, error) {
	cfg.Control = control.New()
	cfg.Mesh.Service = h.advertisedClientAddr()
	cfg.Transport.Keyring = h.secrets.keyring
	cfg.Transport.SuspectAfter = h.flags.SuspectAfter
	layers, service := h.app.Declare(cfg)
	s, err := stack.NewWith(stack.Options{Logger: log}, layers...)
	if err != nil {
		return nil, err
	}
	return &replica{
		stack:    s,
		control:  cfg.Control,
		service:  service,
		viewless: h.app.Viewless,
		hasForce: h.app.hasForce(),
	}, nil
}

// start starts a replica. With anyPort, it falls back on a free port if its own is taken.
func (h *host) start(cfg Config, anyPort bool, log *slog.Logger) (*replica, error) {
	r, err := h.declare(cfg, log)
	if err != nil {
		return nil, err
	}
	if err := r.stack.Start(); err != nil {
		if !isListenError(err) {
			return nil, err
		}
		if !anyPort {
			return nil, fmt.Errorf("%w; choose another with --bind, "+
				"and name a member with --join if the group exists", err)
		}
		cfg.Transport.Bind = anyLoopbackPort
		return h.start(cfg, false, log)
	}
	// The first status brings the name and address; a failure shows in watch.
	status, _ := r.control.Await(context.Background(), func(s control.Status) bool { return s.Name != "" })
	if !h.hasNamedReplicas() && status.Name != "" {
		slog.Info("started", "name", status.Name, "address", status.Addr)
	}
	h.watchers.Go(func() { h.watch(r) })
	return r, nil
}

func isListenError(err error) bool {
	var op *net.OpError
	return errors.As(err, &op) && op.Op == "listen"
}

// watch announces the replica's views until it stops, and then reports its failure, if any.
func (h *host) watch(r *replica) {
	var seen view.View
	hasNewView := func(s control.Status) bool { return s.View.Number != seen.Number }
	for {
		status, err := r.control.Await(context.Background(), hasNewView)
		if err != nil {
			break
		}
		seen = status.View
		h.announcer.announce(seen)
	}
	<-r.stack.Done()
	err := r.stack.Err()
	var refused *view.RefusedError
	wasForgotten := errors.As(err, &refused) && refused.Forgotten
	if wasForgotten && h.hasNamedReplicas() {
		slog.Warn("a replica has stopped", "why", refused.Reason) // the others go on
	} else if err != nil {
		h.fail(err)
	}
}

func (h *host) replica(i int) *replica { return h.replicas[i].Load() }

func (h *host) running() (all []*replica) {
	for i := range h.replicas {
		if r := h.replica(i); r != nil && r.running() {
			all = append(all, r)
		}
	}
	return all
}

var errRunning = errors.New("is running already")

// restart starts one of the named replicas, on its old port if it had one.
func (h *host) restart(i int) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	if h.leaving.Load() {
		return errShuttingDown
	}
	old := h.replica(i)
	if old != nil && old.running() {
		return fmt.Errorf("%s %w", h.names[i], errRunning)
	}
	cfg := Config{Transport: transport.Config{Bind: anyLoopbackPort, Group: h.flags.Group}}
	if old != nil && old.control.Status().Addr.IsValid() {
		cfg.Transport.Bind = old.control.Status().Addr.String()
	}
	var dir string
	if h.flags.Data != "" {
		dir = filepath.Join(string(h.flags.Data), h.names[i])
	}
	cfg.identify(h.names[i], len(h.names), dir)
	for _, r := range h.running() {
		if addr := r.control.Status().Addr; addr.IsValid() { // a replica without one is failing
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

// awaitAll waits, for a short while at most, until ok is true of all running replicas.
func (h *host) awaitAll(ctx context.Context, ok func(control.Status) bool) {
	const enough = 2 * time.Second // to found or join a group that is there
	ctx, cancel := context.WithTimeout(ctx, enough)
	defer cancel()
	for _, r := range h.running() {
		_, _ = r.control.Await(ctx, ok) // later commands will say what is wrong
	}
}

func serving(s control.Status) bool { return s.State == view.Serving }

// shutdown has the replicas leave their group, and returns the first failure of
// any. One that cannot leave in time counts as crashed, which is no failure.
func (h *host) shutdown() error {
	h.changing.Lock()
	defer h.changing.Unlock()
	h.leaving.Store(true)
	h.announcer.stop()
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
	return context.Cause(h.failed)
}
