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

	// retryEvery is how often seeds are resolved, and missing addresses are dialled.
	// Memberlist does not heal a long partition by itself.
	retryEvery = time.Second
	// settledEvery takes the place of retryEvery while there is nobody to look for.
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

	list    *memberlist.Memberlist
	keyring *memberlist.Keyring
	network *network
	book    *addressBook
	own     *announcer
	ctx     context.Context // ends when the layer stops
	cancel  context.CancelFunc
	workers sync.WaitGroup

	doubted map[netip.AddrPort]bool // being probed; it belongs to the stack's goroutine
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	return &layer{cfg: cfg, own: newAnnouncer(), doubted: map[netip.AddrPort]bool{}}
}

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
		l.book.setPeers(e.Others)
		stack.Down(p, e)
	})
	stack.OnUp(p, l.onKeys)
	stack.OnDown(p, l.onDoubt)
	stack.OnDown(p, l.own.set)
	p.OnStop(l.stop)
	return nil
}

func (l *layer) start(b layers.Bound) error {
	if b.Packets == nil {
		return errors.New("the transport below has no real port to share; " +
			"put a fixed list of peers (package layers/peers) in place of gossip")
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.ctx, l.cancel = ctx, cancel
	l.book = newAddressBook(b.Addr)
	l.network = newNetwork(ctx, b)

	config := l.memberlistConfig(b)
	var err error
	l.list, err = memberlist.Create(config)
	if err != nil {
		return fmt.Errorf("starting memberlist: %w", err)
	}
	l.keyring = config.Keyring

	seeds := newSeedResolver(l.seeds, b.Addr.Addr().Is4(), l.book, l.port.Log())
	for i := range l.seeds {
		l.workers.Go(func() { seeds.keepResolving(ctx, i) })
	}
	l.workers.Go(func() { l.redial(ctx) })
	l.workers.Go(func() { l.report(ctx) })
	l.workers.Go(func() { l.own.spread(ctx, l.list) })
	return nil
}

func (l *layer) memberlistConfig(b layers.Bound) *memberlist.Config {
	t := timeouts.From(b.SuspectAfter)
	c := memberlist.DefaultLANConfig()
	// Each start has a name of its own, or memberlist would miss a quick restart.
	c.Name = fmt.Sprintf("%s#%08x", b.Addr, l.port.Rand().Uint32())
	c.SecretKey = b.Key
	c.Transport = l.network
	c.Events = l.book
	c.Delegate = l.own
	c.Logger = log.New(debugLog{l.port}, "", 0)
	// The rounds of probes only keep the contacts fresh; a doubt does not wait for them.
	c.ProbeInterval = time.Second
	c.GossipInterval = 500 * time.Millisecond
	c.ProbeTimeout = t.Probe
	c.SuspicionMult = 2
	c.SuspicionMaxTimeoutMult = 2
	c.AwarenessMaxMultiplier = 2
	c.TCPTimeout = t.Handshake
	c.EnableCompression = false
	return c
}

// onKeys gives memberlist's keyring the same keys as the transport's.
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

// stop does not have memberlist announce a leave. The view has recorded the leave already, so the
// rumour of death that follows does no harm.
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

// waitToRetry waits for the next retry, or until wake is signalled or ctx ends.
func waitToRetry(ctx context.Context, searching bool, wake <-chan struct{}) {
	wait := settledEvery
	if searching {
		wait = retryEvery
	}
	select {
	case <-time.After(wait):
	case <-wake:
	case <-ctx.Done():
	}
}

// redial keeps trying to join the seeds and peers that memberlist does not list as alive.
func (l *layer) redial(ctx context.Context) {
	for {
		searching := len(l.book.missing()) > 0
		waitToRetry(ctx, searching, l.book.dialWanted)
		if ctx.Err() != nil {
			return
		}
		for _, addr := range l.book.missing() {
			if ctx.Err() != nil {
				return
			}
			// An earlier join in this round may have brought news of the address.
			stillMissing := slices.Contains(l.book.missing(), addr)
			// Memberlist would mistake an address with a zone for a name to look up.
			hasZone := addr.Addr().Zone() != ""
			if stillMissing && !hasZone {
				_, _ = l.list.Join([]string{addr.String()}) // the layer above says who is unreachable
			}
		}
	}
}

// report carries the address book's changes into the stack, outside memberlist's lock.
func (l *layer) report(ctx context.Context) {
	for {
		select {
		case <-l.book.changed:
		case <-ctx.Done():
			return
		}
		contacts, dead := l.book.takeChanges()
		contacts.Seeded = len(l.seeds) > 0
		announcements := l.book.announcements()
		_ = l.port.Post(ctx, func() { // fails only once the stack stops
			stack.Up(l.port, contacts)
			stack.Up(l.port, announcements)
			for _, addr := range dead {
				stack.Up(l.port, layers.Rumour{Peer: addr})
			}
		})
	}
}

// A debugLog passes memberlist's log lines to the layer's logger.
type debugLog struct{ port *stack.Port }

func (d debugLog) Write(line []byte) (int, error) {
	d.port.Log().Debug("memberlist", "says", strings.TrimSpace(string(line)))
	return len(line), nil
}
