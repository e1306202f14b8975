package peers

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Config sets up the layer.
type Config struct {
	// Addrs are those of any members, as each has it in its [layers.Bound]. The process's own may be
	// among them. There are at most [view.MaxMembers].
	Addrs []netip.AddrPort
}

type layer struct{ addrs []netip.AddrPort }

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{addrs: slices.Clone(cfg.Addrs)} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "peers",
		Needs:    []stack.Guarantee{layers.Links},
		Provides: []stack.Guarantee{layers.Discovery},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if p.Has(layers.Reliable) {
		return errors.New("it would not hear of silent peers there; move it below reliable")
	}
	if len(l.addrs) > view.MaxMembers {
		return fmt.Errorf("%d addresses are more than the limit of %d", len(l.addrs), view.MaxMembers)
	}
	for i, addr := range l.addrs {
		if !addr.IsValid() {
			return fmt.Errorf("address %d of the list is not set", i+1)
		}
	}
	seeds := address.Distinct(l.addrs)
	stack.OnUp(p, func(b layers.Bound) {
		stack.Up(p, b)
		stack.Up(p, membership.Announcements{})
		stack.Up(p, layers.Contacts{Seeded: len(seeds) > 0, Seeds: seeds})
	})
	paceLinkDowns(p)
	// There is no second way to reach a silent peer, so every doubt stands.
	stack.OnDown(p, func(d layers.Doubt) { stack.Up(p, layers.Rumour(d)) })
	return nil
}
