package group

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/fragment"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// Config sets up a ready-made stack. The zero value founds a group on
// 127.0.0.1:7946.
type Config struct {
	// Name is unique in the group. The default is the process's address.
	Name string
	// Bind is the HOST:PORT to listen on; port 0 picks a free one. Advertise is what
	// others dial, where it differs.
	Bind, Advertise string
	// Seeds are the addresses of any members. With none, and no Expect, the process
	// founds a group.
	Seeds []string
	// Expect, if set, lets all processes have the same Seeds: they found the group
	// once so many see each other. Set it to how many there are.
	Expect int
	// Group is the group's name; traffic under any other is refused.
	Group string
	// Key, if set, is 32 random bytes that all members share, and that encrypt and
	// authenticate their traffic. Without it, anyone who reaches the port can join.
	Key []byte
	// SuspectAfter is the silence after which a member is suspected, from 250 ms to a minute.
	// The other failure timers follow it. Members may differ in it. The default is 1.05 s.
	SuspectAfter time.Duration
	// MaxMessage bounds what this member sends in one message, command, request or reply, in bytes.
	// It may be up to 64 MiB, and the default is the constant [MaxMessage]. Above that default, the
	// stack gains the layer fragment on top, which then all members need. They may differ in the value.
	MaxMessage int
	// Logger is where the member logs. The default is [slog.Default]. Each record has the member's
	// name as "self", and the group's as "group_name". A handler that blocks stops the member.
	Logger *slog.Logger
}

// A bottomLayer is the transport of a ready-made stack. It also carries those parts of the Config
// that are for the stack as a whole.
type bottomLayer struct {
	stack.Layer
	spec       stack.Spec
	label      *nameLabel
	maxMessage int
}

func (c Config) newBottomLayer() *bottomLayer {
	b := &bottomLayer{label: &nameLabel{}, maxMessage: c.MaxMessage}
	b.Layer = transport.New(transport.Config{
		Bind: c.Bind, Advertise: c.Advertise, Group: c.Group, Key: c.Key, SuspectAfter: c.SuspectAfter,
	})
	b.label.set(cmp.Or(c.Name, c.Advertise, c.Bind, transport.DefaultBind))
	b.spec = b.Layer.(stack.Declarer).Spec()
	handler := cmp.Or(c.Logger, slog.Default()).Handler()
	b.spec.Logger = slog.New(labelHandler{Handler: handler, member: b.label, group: b.spec.Settings.Get("group")})
	return b
}

func (b *bottomLayer) Spec() stack.Spec { return b.spec }

func (b *bottomLayer) Attach(p *stack.Port) error {
	if b.maxMessage < 0 || b.maxMessage > fragment.MaxMessage {
		return fmt.Errorf("group.Config.MaxMessage must be from 1 to %d (64 MiB), not %d", fragment.MaxMessage, b.maxMessage)
	}
	return b.Layer.Attach(p)
}

// stackWith returns transport, gossip, reliable, the given layers and, for large messages, fragment.
func (c Config) stackWith(middle ...stack.Layer) []stack.Layer {
	all := []stack.Layer{c.newBottomLayer(), gossip.New(gossip.Config{Seeds: c.Seeds}), reliable.New()}
	all = append(all, middle...)
	if c.MaxMessage > MaxMessage {
		all = append(all, fragment.New())
	}
	return all
}

func (c Config) newVsync() stack.Layer {
	return vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect})
}

// FIFO returns transport, gossip, reliable and vsync.
func FIFO(c Config) []stack.Layer { return c.stackWith(c.newVsync()) }

// Causal returns the layers of [FIFO], and causal.
func Causal(c Config) []stack.Layer { return c.stackWith(c.newVsync(), causal.New()) }

// Total returns the layers of [FIFO], sequencer and statetransfer.
func Total(c Config) []stack.Layer {
	return c.stackWith(c.newVsync(), sequencer.New(), statetransfer.New())
}

// Durable returns transport, gossip, reliable, disk and raft, which keep their state
// in dir. A member that stops keeps its vote until it is forgotten. So after a restart
// of all, joining waits for a majority: start the members side by side.
func Durable(c Config, dir string) []stack.Layer {
	return c.stackWith(disk.New(disk.Config{Dir: dir}), raft.New(raft.Config{Name: c.Name, Expect: c.Expect}))
}
