package kv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/shard"
)

const (
	// The placement is fetched every refreshEvery, and refreshDelay after a link has failed.
	refreshEvery = time.Second
	refreshDelay = 50 * time.Millisecond
	// askTimeout is how long a server may take to send the placement.
	askTimeout = time.Second
)

var errNotJoined = errors.New("it has not joined its group")

// routes say where calls go. They never change once the router has published them.
type routes struct {
	masters []*link // by partition
	all     []*link // first the server whose placement they follow
	byName  map[string]*link
}

func (r *routes) add(l *link) {
	if !slices.Contains(r.all, l) {
		r.all = append(r.all, l)
	}
}

func (r *routes) addNamed(name string, l *link) {
	r.byName[name] = l
	r.add(l)
}

func (r *routes) masterOf(key []byte) *link {
	return r.masters[shard.PartitionOf(shard.KeyOf(key).Hash, len(r.masters))]
}

// A router owns a client's links, and keeps its routes in line with the servers' placement.
type router struct {
	env    *clientEnv
	routes atomic.Pointer[routes]

	mu    sync.Mutex
	links map[string]*link // by address
}

// linkTo returns the link for an address. The name is empty for an address that the user has given.
func (r *router) linkTo(addr, name string) *link {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.links[addr] == nil {
		r.links[addr] = &link{env: r.env, addr: addr, name: name}
	}
	return r.links[addr]
}

func (r *router) allLinks() []*link {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.links))
}

// discover gets the first routes. It asks the given servers in turn, and goes round again while any
// of them is still joining.
func (r *router) discover(ctx context.Context) error {
	cfg := &r.env.cfg
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	timeoutEach := cfg.Timeout / time.Duration(len(cfg.Addrs))
	for {
		var failures []error
		anyJoining := false
		for _, addr := range cfg.Addrs {
			err := r.refreshFrom(ctx, r.linkTo(addr, ""), timeoutEach)
			if err == nil || errors.Is(err, ErrAuth) {
				return err
			}
			if errors.Is(err, errNotJoined) {
				anyJoining = true
			}
			failures = append(failures, fmt.Errorf("%s: %w", addr, err))
		}
		select {
		case <-time.After(refreshDelay):
		case <-ctx.Done():
		}
		if !anyJoining || ctx.Err() != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, errors.Join(failures...))
		}
	}
}

// follow keeps the routes fresh. It stays with one server for as long as that answers, so
// that the routes do not flap between the two sides of a network partition.
func (r *router) follow() {
	ctx := r.env.workers.ctx
	for ctx.Err() == nil {
		select {
		case <-time.After(refreshEvery):
		case <-r.env.linkFailed:
			time.Sleep(refreshDelay)
		case <-ctx.Done():
		}
		for _, l := range r.routes.Load().all {
			err := r.refreshFrom(ctx, l, askTimeout)
			if err == nil {
				break
			}
		}
	}
}

// refreshFrom asks one server for its placement, and adopts it.
func (r *router) refreshFrom(ctx context.Context, source *link, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	placement, err := source.placement(ctx)
	if err != nil {
		return err
	}
	if !placement.hasJoined() {
		return errNotJoined
	}
	r.adopt(source, placement)
	return nil
}

// adopt publishes the routes for the placement that has come from source.
func (r *router) adopt(source *link, placement Placement) {
	next := &routes{byName: map[string]*link{}}
	next.addNamed(placement.Self, source)
	for _, s := range placement.Servers {
		if s.Name != placement.Self && s.Client != "" {
			next.addNamed(s.Name, r.linkTo(s.Client, s.Name))
		}
	}
	for _, p := range placement.Partitions {
		master := next.byName[p.Master]
		if master == nil {
			master = source
		}
		next.masters = append(next.masters, master)
	}
	inReach := slices.Clone(next.all)

	// The absent servers and the given addresses are kept too, since one may be the next to answer.
	if old := r.routes.Load(); old != nil {
		for _, name := range placement.Absent {
			if l := old.byName[name]; l != nil {
				next.addNamed(name, l)
			}
		}
	}
	for _, addr := range r.env.cfg.Addrs {
		next.add(r.linkTo(addr, ""))
	}

	r.routes.Store(next)
	r.env.setGroup(placement.Group)
	r.prune(inReach, next.all)
}

// prune fails the silent connections to servers that are out of the group's reach, so that their
// calls need not wait for the timeout. It also drops the idle links that the routes do not use.
func (r *router) prune(inReach, used []*link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for addr, l := range r.links {
		c := l.conn.Load()
		if c != nil && !slices.Contains(inReach, l) && c.silentFor() >= askTimeout {
			c.fail(errors.New("the other servers have lost it"))
		}
		if slices.Contains(used, l) {
			continue
		}
		retired := l.retire()
		if retired {
			delete(r.links, addr)
		}
	}
}
