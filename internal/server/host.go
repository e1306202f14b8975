package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const anyLoopbackPort = "127.0.0.1:0"

// A replica is one running stack.
type replica struct {
	stack    *stack.Stack
	control  *control.Panel
	service  Service
	viewless bool
	forcible bool
}

func (r *replica) running() bool {
	select {
	case <-r.stack.Done():
		return false
	default:
		return true
	}
}

// A host is the replicas of this process: one, or those of --replicas.
type host struct {
	app      App
	flags    Flags
	key      []byte
	clients  string    // the client port's address, or empty
	late     error     // why a request is given up
	notices  io.Writer // the terminal, if there is one
	watchers sync.WaitGroup
	// broken ends, with the cause, when a replica fails.
	broken context.Context
	fail   context.CancelCauseFunc

	names []string // empty without --replicas

	changing sync.Mutex // held for a START or the shutdown

	mu        sync.Mutex
	replicas  []*replica // the latest for each name
	announced view.View
	closed    bool // set with both locks held
}

func newHost(app App, flags Flags, key []byte) *host {
	h := &host{app: app, flags: flags, key: key, replicas: make([]*replica, max(flags.Replicas, 1))}
	h.late = fmt.Errorf("the timeout of %v has passed", flags.Timeout)
	h.broken, h.fail = context.WithCancelCause(context.Background())
	for i := range flags.Replicas {
		h.names = append(h.names, string(rune('a'+i)))
	}
	return h
}

// checkLayout keeps a server from starting empty beside the data that was meant.
func (h *host) checkLayout() error {
	dir := string(h.flags.Data)
	first := filepath.Join(dir, "a")
	switch {
	case dir == "":
	case h.flags.Replicas > 0 && disk.Holds(dir):
		return fmt.Errorf("%s is one server's directory, but --replicas keeps one for each, from %s on", dir, first)
	case h.flags.Replicas == 0 && !disk.Holds(dir) && disk.Holds(first):
		return fmt.Errorf("%s holds the directories of other servers; name one of them, such as %s, or use --replicas", dir, first)
	}
	return nil
}

func (h *host) startAll() (err error) {
	if err := h.checkLayout(); err != nil {
		return err
	}
	if f := h.flags; f.Replicas == 0 {
		cfg := Config{
			Transport: transport.Config{Bind: f.Bind, Advertise: f.Advertise, Group: f.Group},
			Gossip:    gossip.Config{Seeds: f.Join},
		}
		cfg.identify(f.Name, int(f.Expect), string(f.Data))
		h.replicas[0], err = h.start(cfg, f.Bind == "" && len(f.Join) > 0, slog.Default())
		return err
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

// start starts a replica; with anyPort, on a free port if its own is taken.
func (h *host) start(cfg Config, anyPort bool, log *slog.Logger) (*replica, error) {
	cfg.Control, cfg.Transport.Key, cfg.Mesh.Service = control.New(), h.key, h.clients
	cfg.Transport.SuspectAfter = h.flags.SuspectAfter
	layers, service := h.app.Declare(cfg)
	s, err := stack.NewWith(stack.Options{Logger: log}, layers...)
	if err != nil {
		return nil, err
	}
	if err := s.Start(); err != nil {
		if op := (*net.OpError)(nil); !errors.As(err, &op) || op.Op != "listen" {
			return nil, err
		} else if !anyPort {
			return nil, fmt.Errorf("%w; choose another with --bind, and name a member with --join if the group exists", err)
		}
		cfg.Transport.Bind = anyLoopbackPort
		return h.start(cfg, false, log)
	}
	r := &replica{stack: s, control: cfg.Control, service: service, viewless: h.app.Viewless, forcible: !h.app.Viewless || h.app.Weighted}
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

// announce logs a view once, however many replicas of this process install it.
func (h *host) announce(v view.View) {
	h.mu.Lock()
	news := v.Group != h.announced.Group || v.Number > h.announced.Number
	if h.app.Viewless {
		news = names(v.Members) != names(h.announced.Members)
	}
	news = news && !h.closed && v.Number != 0
	if news {
		h.announced = v
	}
	h.mu.Unlock()
	switch {
	case !news:
	case h.notices == nil && h.app.Viewless:
		slog.Info("in reach", "servers", names(v.Members))
	case h.notices == nil:
		slog.Info("new view", "view", v.Number, "members", names(v.Members), "joining", names(v.Joiners))
	case h.app.Viewless:
		_, _ = fmt.Fprintf(h.notices, "* in reach: %s\n", names(v.Members))
	case len(v.Joiners) > 0:
		_, _ = fmt.Fprintf(h.notices, "* %s (joining: %s)\n", v, names(v.Joiners))
	default:
		_, _ = fmt.Fprintf(h.notices, "* %s\n", v)
	}
}

func names(members []view.Member) string {
	var all []string
	for _, m := range members {
		all = append(all, m.Name)
	}
	return strings.Join(all, " ")
}

func (h *host) replica(i int) *replica {
	if len(h.names) == 0 {
		return h.replicas[0] // it never changes, so it needs no lock
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.replicas[i]
}

func (h *host) leaving() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.closed
}

func (h *host) running() []*replica {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(h.replicas), func(r *replica) bool { return r == nil || !r.running() })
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
		return errors.New("the server is shutting down")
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
	h.mu.Lock()
	defer h.mu.Unlock()
	h.replicas[i] = r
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
