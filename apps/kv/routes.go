package kv

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/view"
)

const (
	// The placement is fetched every refreshEvery, and after a failure, though at most every
	// refreshAtMost. A server has askTimeout to tell it.
	refreshEvery  = time.Second
	refreshAtMost = 50 * time.Millisecond
	askTimeout    = time.Second
)

// Routes never change once they are stored.
type routes struct {
	masters []*link // by partition
	all     []*link // the one that has told them first
	byName  map[string]*link
}

// link returns the one for an address. The name is empty for an address that the user has given.
func (c *Client) link(addr, name string) *link {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.links[addr] == nil {
		c.links[addr] = &link{client: c, addr: addr, name: name}
	}
	return c.links[addr]
}

func (c *Client) allLinks() []*link {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.links))
}

func parsePlacement(r Result) (l Placement, err error) {
	if r.Err != nil && !errors.Is(r.Err, ErrSyntax) {
		return l, r.Err
	}
	if r.Err != nil || json.Unmarshal(r.Value, &l) != nil || len(l.Partitions) > shard.MaxPartitions || len(l.Servers)+len(l.Absent) > 2*view.MaxMembers {
		return l, errors.New("it is no kvserver")
	}
	return l, nil
}

func (k *link) placement(ctx context.Context) (Placement, error) {
	r, _, err := k.ask(ctx, [][]byte{placement}, true)
	if err != nil {
		return Placement{}, err
	}
	return parsePlacement(r)
}

// discover asks the given servers in turn, and waits for those that are still joining.
func (c *Client) discover(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	for {
		var failures []error
		joining := false
		for _, addr := range c.cfg.Addrs {
			turn, cancel := context.WithTimeout(ctx, c.cfg.Timeout/time.Duration(len(c.cfg.Addrs)))
			k := c.link(addr, "")
			l, err := k.placement(turn)
			if cancel(); err == nil && len(l.Partitions) > 0 {
				c.adopt(k, l)
				return nil
			} else if err == nil {
				joining, err = true, errors.New("it has not joined its group")
			} else if errors.Is(err, ErrAuth) {
				return err
			}
			failures = append(failures, fmt.Errorf("%s: %w", addr, err))
		}
		select {
		case <-time.After(refreshAtMost):
		case <-ctx.Done():
		}
		if !joining || ctx.Err() != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, errors.Join(failures...))
		}
	}
}

// adopt takes up the placement that has come by a link.
func (c *Client) adopt(from *link, l Placement) {
	byName := map[string]*link{l.Self: from}
	r := &routes{all: []*link{from}, byName: byName}
	add := func(k *link) {
		if !slices.Contains(r.all, k) {
			r.all = append(r.all, k)
		}
	}
	for _, s := range l.Servers {
		if s.Name != l.Self && s.Client != "" {
			byName[s.Name] = c.link(s.Client, s.Name)
			add(byName[s.Name])
		}
	}
	for _, p := range l.Partitions {
		master := byName[p.Master]
		if master == nil {
			master = from
		}
		r.masters = append(r.masters, master)
	}
	inReach := slices.Clone(r.all)
	for _, name := range l.Absent { // it may be the next to answer
		if old := c.routes.Load(); old != nil && old.byName[name] != nil {
			byName[name] = old.byName[name]
			add(byName[name])
		}
	}
	for _, addr := range c.cfg.Addrs {
		add(c.link(addr, ""))
	}
	c.routes.Store(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.group = l.Group
	for addr, k := range c.links {
		n := k.conn.Load()
		if n != nil && !slices.Contains(inReach, k) && n.silentFor() >= askTimeout {
			n.fail(errors.New("the other servers have lost it"))
		}
		if !slices.Contains(r.all, k) && k.retire() {
			delete(c.links, addr)
		}
	}
}

// follow keeps the routes fresh. It stays with one server for as long as that answers, so
// that they do not flap between the two sides of a network partition.
func (c *Client) follow() {
	for c.ctx.Err() == nil {
		select {
		case <-time.After(refreshEvery):
		case <-c.stale:
			time.Sleep(refreshAtMost)
		case <-c.ctx.Done():
		}
		for _, k := range c.routes.Load().all {
			ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
			l, err := k.placement(ctx)
			if cancel(); err == nil && len(l.Partitions) > 0 {
				c.adopt(k, l)
				break
			}
		}
	}
}

// Placements asks all servers for their placements, and returns those that come before ctx ends.
// The first is from the server whose word the client goes by, if that has answered.
func (c *Client) Placements(ctx context.Context) []Placement {
	links := c.routes.Load().all
	placements := make([]Placement, len(links))
	var askers sync.WaitGroup
	for i, k := range links {
		askers.Go(func() { placements[i], _ = k.placement(ctx) }) // one that fails is left out
	}
	askers.Wait()
	return slices.DeleteFunc(placements, func(l Placement) bool { return len(l.Partitions) == 0 })
}
