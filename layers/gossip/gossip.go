// Package gossip finds other processes and spreads word of their failure, using
// hashicorp/memberlist on the transport's port.
//
// It needs [layers.Links] from the real transport, and provides
// [layers.Discovery]. All that it reports is a hint: who is in the group is
// decided above it.
package gossip

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/rekey"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	maxSeeds = view.MaxMembers

	// Seeds are resolved, and those whom gossip has lost are dialled, this often.
	// Memberlist does not heal a long partition by itself.
	retryEvery = time.Second
	// settledEvery takes its place while there is nobody to look for.
	settledEvery = 10 * time.Second
)

// Config sets up the layer.
type Config struct {
	// Seeds are any members of the group, as HOST or HOST:PORT; the default
	// port is 7946. Names are resolved again and again, and may stand for
	// several addresses. The process's own address may be among them.
	Seeds []string
}

type layer struct {
	cfg   Config
	seeds []address.Target
	port  *stack.Port
	self  netip.AddrPort

	list    *memberlist.Memberlist
	keyring *memberlist.Keyring
	network *network
	roster  *roster
	ctx     context.Context // ends when the layer stops
	cancel  context.CancelFunc
	workers sync.WaitGroup

	doubted map[netip.AddrPort]bool // being probed; it belongs to the stack's goroutine
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg, doubted: map[netip.AddrPort]bool{}} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "gossip",
		Needs:    []stack.Guarantee{layers.Links},
		Provides: []stack.Guarantee{layers.Discovery},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if len(l.cfg.Seeds) > maxSeeds {
		return fmt.Errorf("%d seeds are more than the limit of %d", len(l.cfg.Seeds), maxSeeds)
	}
	for _, text := range l.cfg.Seeds {
		seed, err := address.Parse(text, address.DefaultPort)
		if err != nil {
			return fmt.Errorf("a seed: %w", err)
		}
		l.seeds = append(l.seeds, seed)
	}
	l.port = p
	stack.OnUp(p, func(b layers.Bound) {
		if err := l.start(b); err != nil {
			p.Fail(err)
			return
		}
		stack.Up(p, b)
		stack.Up(p, layers.Contacts{Seeded: len(l.seeds) > 0})
	})
	stack.OnDown(p, func(e layers.Peers) {
		l.roster.setPeers(e.Others)
		stack.Down(p, e)
	})
	stack.OnUp(p, l.onKeys)
	stack.OnDown(p, l.onDoubt)
	p.OnStop(l.stop)
	return nil
}

func (l *layer) start(b layers.Bound) error {
	if b.Packets == nil {
		return errors.New("the layer below has no real port to share; the simulator has gossip built in")
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.self, l.ctx, l.cancel = b.Addr, ctx, cancel
	l.roster, l.network = newRoster(b.Addr), newNetwork(ctx, b)

	c := memberlist.DefaultLANConfig()
	// A name of its own for each start, or memberlist would miss a quick restart.
	c.Name = fmt.Sprintf("%s#%08x", b.Addr, l.port.Rand().Uint32())
	c.SecretKey, c.Transport, c.Events = b.Key, l.network, l.roster
	c.Logger = log.New(debugLog{l.port}, "", 0)
	// The rounds of probes only keep the contacts fresh; a doubt does not wait for them.
	c.ProbeInterval, c.GossipInterval = time.Second, 500*time.Millisecond
	t := timeouts.From(b.SuspectAfter)
	c.ProbeTimeout = t.Probe
	c.SuspicionMult, c.SuspicionMaxTimeoutMult, c.AwarenessMaxMultiplier = 2, 2, 2
	c.TCPTimeout, c.EnableCompression = t.Handshake, false
	var err error
	if l.list, err = memberlist.Create(c); err != nil {
		return fmt.Errorf("starting memberlist: %w", err)
	}
	l.keyring = c.Keyring
	l.resolveSeeds(ctx)
	l.workers.Go(func() { l.redial(ctx) })
	l.workers.Go(func() { l.report(ctx) })
	return nil
}

// onKeys brings memberlist's keyring in line.
func (l *layer) onKeys(k rekey.Keys) {
	if l.keyring == nil {
		return
	}
	// RemoveKey overwrites a slice that other goroutines are reading, unless the key is the last in it.
	// So the keys that stay are moved to the front, and the rest are removed from the end.
	var failures []error
	for _, key := range slices.Backward(k.All) {
		failures = append(failures, l.keyring.AddKey(key), l.keyring.UseKey(key))
	}
	for _, key := range slices.Backward(l.keyring.GetKeys()) {
		if !slices.ContainsFunc(k.All, func(kept []byte) bool { return bytes.Equal(kept, key) }) {
			failures = append(failures, l.keyring.RemoveKey(key))
		}
	}
	if err := errors.Join(failures...); err != nil {
		l.port.Fail(fmt.Errorf("changing gossip's keys: %w", err))
	}
}

// stop does not announce a leave: the view has recorded it, and the rumour that
// follows concerns nobody.
func (l *layer) stop() {
	if l.cancel == nil {
		return
	}
	l.cancel()
	l.workers.Wait()
	if l.list != nil {
		_ = l.list.Shutdown() // always nil
	}
	l.network.workers.Wait()
}

// pause waits for the next retry or a signal, and reports false at the end.
func pause(ctx context.Context, searching bool, signal <-chan struct{}) bool {
	wait := settledEvery
	if searching {
		wait = retryEvery
	}
	select {
	case <-time.After(wait):
	case <-signal:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// resolveSeeds looks each seed up again and again, on a goroutine of its own, so that a name that is
// slow does not hold up the others.
func (l *layer) resolveSeeds(ctx context.Context) {
	addrs := make([][]netip.AddrPort, len(l.seeds))
	problems := make([]string, len(l.seeds))
	for i, seed := range l.seeds {
		if _, literal := seed.Literal(); !literal {
			problems[i] = fmt.Sprintf("seed %s has not been resolved yet: the name service is slow to answer", seed.Host)
		}
	}
	var mu sync.Mutex
	publish := func() {
		failed := slices.DeleteFunc(slices.Clone(problems), func(p string) bool { return p == "" })
		l.roster.setSeeds(address.Distinct(slices.Concat(addrs...)), strings.Join(failed, "; "))
	}
	publish()
	for i, seed := range l.seeds {
		l.workers.Go(func() {
			for again := true; again; again = pause(ctx, l.roster.lonely(), nil) {
				found, err := seed.Resolve(ctx, l.self.Addr().Is4())
				mu.Lock()
				was := problems[i]
				if err != nil {
					problems[i] = "seed " + err.Error()
				} else {
					addrs[i], problems[i] = found, ""
				}
				if err != nil && problems[i] != was && ctx.Err() == nil {
					l.port.Log().Info("cannot reach a seed", "why", err)
				}
				publish()
				mu.Unlock()
			}
		})
	}
}

func (l *layer) redial(ctx context.Context) {
	for pause(ctx, len(l.roster.missing()) > 0, l.roster.wanted) {
		for _, addr := range l.roster.missing() {
			// An earlier one may have brought it. Memberlist would take one with a zone for a name to look up.
			if ctx.Err() == nil && slices.Contains(l.roster.missing(), addr) && addr.Addr().Zone() == "" {
				_, _ = l.list.Join([]string{addr.String()}) // the layer above says who is unreachable
			}
		}
	}
}

// report carries the roster's news into the stack, outside memberlist's lock.
func (l *layer) report(ctx context.Context) {
	for {
		select {
		case <-l.roster.news:
		case <-ctx.Done():
			return
		}
		contacts, dead := l.roster.takeNews()
		contacts.Seeded = len(l.seeds) > 0
		_ = l.port.Post(ctx, func() { // fails only once the stack stops
			stack.Up(l.port, contacts)
			for _, addr := range dead {
				stack.Up(l.port, layers.Rumour{Peer: addr})
			}
		})
	}
}

type debugLog struct{ port *stack.Port }

func (d debugLog) Write(line []byte) (int, error) {
	d.port.Log().Debug("memberlist", "says", strings.TrimSpace(string(line)))
	return len(line), nil
}
