package group

import (
	"time"

	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/disk"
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
}

func (c Config) links() []stack.Layer {
	return []stack.Layer{
		transport.New(transport.Config{
			Bind: c.Bind, Advertise: c.Advertise, Group: c.Group, Key: c.Key, SuspectAfter: c.SuspectAfter,
		}),
		gossip.New(gossip.Config{Seeds: c.Seeds}),
		reliable.New(),
	}
}

// FIFO returns transport, gossip, reliable and vsync.
func FIFO(c Config) []stack.Layer {
	return append(c.links(), vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect}))
}

// Causal returns the layers of [FIFO], and causal.
func Causal(c Config) []stack.Layer { return append(FIFO(c), causal.New()) }

// Total returns the layers of [FIFO], sequencer and statetransfer.
func Total(c Config) []stack.Layer { return append(FIFO(c), sequencer.New(), statetransfer.New()) }

// Durable returns transport, gossip, reliable, disk and raft, which keep their state
// in dir. A member that stops keeps its vote until it is forgotten. So after a restart
// of all, joining waits for a majority: start the members side by side.
func Durable(c Config, dir string) []stack.Layer {
	return append(c.links(), disk.New(disk.Config{Dir: dir}), raft.New(raft.Config{Name: c.Name, Expect: c.Expect}))
}
