package raft

import (
	"fmt"
	"slices"

	etcd "go.etcd.io/raft/v3"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// defaultLogSize keeps the replay at a start to a few tens of milliseconds.
const defaultLogSize = 2 << 20

// Config sets up the layer. With the zero value and an empty storage, a process
// that has seeds joins their group, and one that has none founds a group. Once
// the storage belongs to a group, the process goes on with that one.
type Config struct {
	// Name is shown in views and logs, and is unique in the group. A new server
	// takes the place of an absent one of its name. The default is the process's
	// address.
	Name string
	// Expect, if set, lets all processes run with the same settings: they found a
	// group once this many see each other and none knows of one. It must exceed
	// half of the processes started.
	Expect int
	// LogSize is by how many bytes the log grows before a snapshot replaces it; or,
	// if that is more, a quarter of the last snapshot. The default is 2 MiB, and
	// the most 64 MiB.
	LogSize int
}

type layer struct {
	cfg      Config
	port     *stack.Port
	profile  stack.Settings
	timeouts timeouts.Timeouts
	ticks    int

	review    *stack.Task // runs reconsider
	sender    *stack.Task // runs submit
	driver    *stack.Task // runs drive
	deliverer *stack.Task // runs deliver

	supported   int // the highest feature level
	storedLevel int // the head's, as far as it is synced

	disk disk
	contents
	mounted, begun bool

	// A process takes up a group in memory, and its storage follows with the first
	// snapshot of that group. Until then these differ from the head's.
	identity identity
	group    view.GroupID
	shelved  contents // of the head's group, meanwhile

	node     *etcd.RawNode // nil without a group
	applied  uint64
	roster   roster // as of applied
	rosterAt place  // a committed entry, at or after that roster's
	durable  roster // the latest that a restart would come back to
	retired  bool   // a roster has taken its vote away
	election
	lead *leadership // nil unless this process leads

	self     view.Member
	admitted bool // this incarnation is in the roster's view
	veteran  bool // this or an earlier one of the process has been
	backoff  membership.Backoff
	session  session

	saving  *saving  // nil unless a snapshot is being stored
	copying *copying // nil unless the leader's is being fetched
	lending lending
	// overdueSnapshots counts those that were given up because the application took too long.
	overdueSnapshots int

	neighbours
	founding
	requests
	told      standing // to the leader
	toldAt    int
	outpaced  bool // the leader has given up a copy for this process since it was last a member
	reporter  membership.Reporter
	congested bool
	holds     membership.Holds
	metrics   metrics

	leaving  bool
	leftAt   int // in ticks
	departed bool
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	return &layer{cfg: cfg, supported: level.Latest, lending: newLending()}
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "raft",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery, layers.Storage},
		Provides: []stack.Guarantee{layers.Membership, layers.Views, totalorder.Order},
	}
}

func (c *Config) check() error {
	if c.LogSize == 0 {
		c.LogSize = defaultLogSize
	}
	switch {
	case c.Expect < 0 || c.Expect > view.MaxMembers:
		return fmt.Errorf("cannot expect %d members: a group has 1 to %d", c.Expect, view.MaxMembers)
	case c.LogSize < 0 || c.LogSize > maxLogSize:
		return fmt.Errorf("the size of the log is from 1 to %d bytes, not %d", maxLogSize, c.LogSize)
	case c.Name != "":
		return view.CheckName(c.Name)
	}
	return nil
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.check(); err != nil {
		return err
	}
	l.port, l.profile, l.strangers.OnDisk = p, p.Profile(), true
	l.review, l.sender = p.NewTask(l.reconsider), p.NewTask(l.submit)
	l.driver, l.deliverer = p.NewTask(l.drive), p.NewTask(l.deliver)
	l.campaigner = p.NewTimer(l.campaign)
	p.Bound("bytes of own broadcasts", batch.MaxCost, func() int { return l.session.outbox.Cost() })
	p.Bound("bytes of log beyond the snapshot's size", 3*fullLog, func() int { return max(0, l.log.costAfter(0)-int(l.head.Snapshot.Bytes)) })
	p.Bound("peers", maxPeers, func() int { return len(l.peers) })
	timer := p.NewTimer(l.onTick)
	p.OnStop(func() { l.saving.close() })
	l.attachDisk(p)
	l.measure(p)
	stack.OnUp(p, func(e layers.Bound) {
		l.timeouts = timeouts.From(e.SuspectAfter)
		timer.Every(l.timeouts.Tick)
		stack.Up(p, e)
		l.self = view.Member{Name: l.cfg.Name, Addr: e.Addr}
		if l.self.Name == "" {
			l.self.Name = e.Addr.String()
		}
		l.begin()
	})
	stack.OnUp(p, func(e level.Limit) { l.supported = e.Level })
	stack.OnUp(p, l.onContacts)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, l.onArriving)
	stack.OnUp(p, l.onLinkDown)
	stack.OnUp(p, l.onSuspicion)
	stack.OnUp(p, l.onReceive)
	stack.OnDown(p, l.onSend)
	stack.OnDown(p, l.onBroadcast)
	stack.OnDown(p, l.onCapture)
	stack.OnDown(p, l.onSnapshot)
	stack.OnDown(p, l.onLoaded)
	stack.OnDown(p, l.onCaughtUp)
	stack.OnDown(p, l.onHold)
	stack.OnDown(p, l.onForce)
	stack.OnDown(p, l.onForget)
	stack.OnDown(p, func(stack.Shutdown) {
		l.leaving, l.leftAt = true, l.ticks
		l.review.Schedule()
	})
	stack.OnDown(p, func(d layers.Datagram) {
		d.Msg.Push(layers.Passing)
		stack.Down(p, d)
	})
	return nil
}

// random returns a number that is valid as an identity, and so as any other ID.
func (l *layer) random() uint64 { return max(l.port.Rand().Uint64()>>1, 1) }

// begin sets the process going, once it has both its address and its storage.
func (l *layer) begin() {
	if !l.mounted || !l.self.Addr.IsValid() {
		return
	}
	l.process = l.random()
	l.reincarnate()
	l.review.Schedule()
	if l.head.Group != 0 {
		l.begun = true
		l.resume()
		l.checkOwner()
		l.greetAround()
		return
	}
	if l.head.Identity == 0 {
		l.head.Identity = identity(l.random())
	}
	l.head.Starts++
	l.identity, l.promised = l.head.Identity, l.head.Promise.Attempt
	l.commitHead(layers.Commit{}, func() {
		l.begun = true
		l.greetAround()
	})
}

// hasLog reports whether the process has any of its group's state.
func (l *layer) hasLog() bool { return l.roster.Version != 0 }

// provisional reports whether the storage has yet to follow the process into its
// group. Such a process has promised that group nothing.
func (l *layer) provisional() bool { return l.group != l.head.Group }

// storedSettings returns the settings of the stored state. A backup has only
// those of the application.
func (l *layer) storedSettings() stack.Settings {
	s := &l.head.Snapshot
	if s.At.Index != 0 {
		return s.Roster.Settings
	}
	return slices.Concat(s.Roster.Settings, l.profile) // the first of a name counts
}

func (l *layer) onTick() {
	if l.departed {
		return
	}
	l.ticks++
	l.watchDisk()
	l.review.Schedule()
	if l.holds.On() {
		l.holds.Ticks++
	}
	if !l.begun {
		return
	}
	l.forgetPeers()
	l.greetAround()
	if l.node != nil {
		l.tickNode()
		l.tickSender()
		l.tickCopies()
		l.trimLog()
	}
}

// reconsider takes whatever step the process's situation calls for. Handlers
// only record what they learn and schedule it.
func (l *layer) reconsider() {
	if l.departed || !l.self.Addr.IsValid() {
		return
	}
	reason := "opening " + l.disk.place
	if l.begun {
		reason = l.seekGroup()
	}
	if l.node != nil {
		l.shareStanding(false)
		l.govern()
	}
	l.reportStatus(reason)
	l.settleForce()
	l.settleForget()
	l.departIfDone()
}
