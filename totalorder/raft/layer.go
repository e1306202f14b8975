package raft

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// The layer hands the stack's events to its parts, and sees to the process's start and shutdown.
type layer struct {
	*environment
	store     *store
	cluster   *cluster
	node      *node
	bootstrap *bootstrap
	greeter   *greeter
	replica   *replica
	discovery *discovery
	forcer    *forcer
	forgetter *forgetter

	ticker     *stack.Timer
	hasStarted bool // it has an address, a storage, and a server ID that is synced
	leftViewAt int  // when it was asked to leave, or was last in the view after that

	slowDiskReminder membership.Reminder
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "raft",
		Needs:    []stack.Guarantee{layers.Reliable, layers.Discovery, layers.Storage},
		Provides: []stack.Guarantee{layers.Membership, layers.Views, totalorder.Order},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.options.check(); err != nil {
		return err
	}
	r := l.replica
	l.port = p
	l.self.profile = p.Profile()
	l.tasks = tasks{
		review:  p.NewTask(l.review),
		submit:  p.NewTask(r.submit),
		drive:   p.NewTask(l.node.drive),
		deliver: p.NewTask(r.deliver),
	}
	l.ticker = p.NewTimer(l.tick)
	r.election.timer = p.NewTimer(r.election.onTurn)
	describeBounds(p, r)
	l.metrics = newMetrics(p, r)
	p.OnStop(r.saver.close)
	membership.DeclareEnds(p, membership.Broadcasts)

	// From the disk.
	stack.OnUp(p, l.onMounted)
	stack.OnUp(p, l.onCommitted)
	stack.OnUp(p, func(layers.ChunkWritten) { l.store.disk.onChunk(nil) })
	stack.OnUp(p, func(c layers.ChunkRead) { l.store.disk.onChunk(c.Data) })

	// From the network.
	stack.OnUp(p, l.onBound)
	stack.OnUp(p, func(e level.Limit) { l.self.supportedLevel = e.Level })
	stack.OnUp(p, l.onContacts)
	l.cluster.contacts.FollowAnnouncements(p)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, r.onArriving)
	stack.OnUp(p, r.onLinkDown)
	stack.OnUp(p, r.onSuspicion)
	stack.OnUp(p, r.session.onReceive)

	// From the layers above.
	stack.OnDown(p, r.submitter.onBroadcast)
	stack.OnDown(p, r.session.onSend)
	stack.OnDown(p, r.session.onHold)
	stack.OnDown(p, r.saver.onCapture)
	stack.OnDown(p, r.saver.onSnapshot)
	stack.OnDown(p, r.loader.onLoaded)
	stack.OnDown(p, r.deliverer.onCaughtUp)
	stack.OnDown(p, l.forcer.onForce)
	stack.OnDown(p, l.forgetter.onForget)
	stack.OnDown(p, l.onShutdown)
	stack.OnDown(p, func(d layers.Datagram) {
		d.Msg.Push(layers.Passing)
		stack.Down(p, d)
	})
	return nil
}

func (l *layer) onBound(e layers.Bound) {
	l.timeouts = timeouts.From(e.SuspectAfter)
	l.ticker.Every(l.timeouts.Tick)
	stack.Up(l.port, e)
	l.self.member.Addr = e.Addr
	l.self.member.Name = l.options.Name
	if l.self.member.Name == "" {
		l.self.member.Name = e.Addr.String()
	}
	l.startIfReady()
}

func (l *layer) onMounted(m layers.Mounted) {
	if err := l.store.mount(m); err != nil {
		l.port.Fail(err)
		return
	}
	l.startIfReady()
}

// startIfReady sets the process going, once it has both its address and its storage.
func (l *layer) startIfReady() {
	if !l.store.mounted || !l.self.member.Addr.IsValid() {
		return
	}
	l.self.id = l.randomID()
	l.replica.newIncarnation()
	l.tasks.review.Schedule()
	if l.store.meta.Group == 0 {
		l.bootstrap.begin(l.finishStart)
		return
	}
	l.replica.resume()
	l.replica.admission.checkOwner()
	l.finishStart()
}

func (l *layer) finishStart() {
	l.hasStarted = true
	l.greeter.greetAround()
}

func (l *layer) onCommitted(layers.Committed) {
	if l.replica.deliverer.waitsForDisk() {
		l.tasks.deliver.Schedule()
	}
	if l.store.disk.health.isStalled() { // until this answer
		l.replica.election.hasten()
	}
	l.store.disk.onCommitted()
}

func (l *layer) onContacts(c layers.Contacts) {
	hasNewSeeds := l.cluster.contacts.Update(c)
	if hasNewSeeds && l.hasStarted {
		l.greeter.greetAround()
	}
	l.tasks.review.Schedule()
}

func (l *layer) onDatagram(d layers.Datagram) {
	kind, ok := d.Msg.Pop()
	if !ok || !l.hasStarted || l.self.departed {
		return
	}
	switch kind {
	case layers.Passing:
		stack.Up(l.port, d)
	case kindHello:
		if h, err := codec.Decode[hello](d.Msg); err == nil {
			l.discovery.onHello(d.Peer, &h)
		}
	case membership.KindMemoryHello, membership.KindStranger:
		l.discovery.meetStranger(kind, d)
	case membership.KindMeshHello, membership.KindOtherFamily:
		isInGroup := l.store.meta.Group != 0 || l.self.group != 0
		l.cluster.contacts.MeetOtherFamily(l.port, kind, d, isInGroup)
	default:
		l.onGroupDatagram(kind, d)
	}
}

func (l *layer) onGroupDatagram(kind uint64, d layers.Datagram) {
	if !l.node.isRunning() {
		return
	}
	from := l.replica.network.accept(&d)
	if from == nil {
		return
	}
	if kind == kindForce {
		l.forcer.onForceRequest(d.Msg)
	} else {
		l.replica.receive(from, kind, d.Msg)
	}
}

func (l *layer) tick() {
	if l.self.departed {
		return
	}
	l.now++
	l.watchDisk()
	l.replica.session.tick()
	l.tasks.review.Schedule()
	if !l.hasStarted {
		return
	}
	l.cluster.peers.expire(&l.cluster.config)
	l.greeter.greetAround()
	if l.node.isRunning() {
		l.replica.tick()
	}
}

func (l *layer) watchDisk() {
	disk := l.store.disk
	lagsWithLog := l.store.unsyncedUpTo(l.node.applied) >= maxDiskLag
	lagsWithSnapshot := l.replica.saver.isSaving() && l.store.isLogFull()
	disk.tick(lagsWithLog, lagsWithSnapshot)

	mayWrite := l.node.isRunning() && !l.store.isProvisional()
	if mayWrite && disk.health.needsProbe() {
		l.node.storeCommitIndex()
	}
	// A leader names its own slow disk together with those of the others.
	if disk.health.isSlow() && !l.node.isLeader() && l.slowDiskReminder.Due(l.port.Now()) {
		l.port.Log().Warn("this server's disk is slow", "takes", disk.health.slowness(), "place", disk.place)
	}
}

// review takes whatever step the process's situation calls for. Handlers only record what they learn,
// and schedule it.
func (l *layer) review() {
	if l.self.departed || !l.self.member.Addr.IsValid() {
		return
	}
	waitingFor := "opening " + l.store.disk.place
	if l.hasStarted {
		waitingFor = l.discovery.review()
	}
	if l.node.isRunning() {
		l.replica.review()
	}
	l.replica.status.update(waitingFor)
	l.forcer.review()
	l.forgetter.review()
	if l.self.leaving {
		l.departIfDone()
	}
}

func (l *layer) onShutdown(stack.Shutdown) {
	l.self.leaving = true
	l.leftViewAt = l.now
	l.tasks.review.Schedule()
}

// departIfDone lets a leaving process go once it is out of the view and another leads, or there is no
// majority to agree with.
func (l *layer) departIfDone() {
	canAgree := l.node.isRunning() && l.cluster.hasQuorum()
	if canAgree && l.hasYetToLeaveView() {
		l.leftViewAt = l.now
		return
	}
	if canAgree && l.awaitsSuccessor() {
		return
	}
	l.self.departed = true
	l.replica.election.stop()
	l.store.disk.whenStored(func() { stack.Down(l.port, stack.Shutdown{}) })
}

// hasYetToLeaveView is false for a group's only server, once its last broadcasts are delivered.
func (l *layer) hasYetToLeaveView() bool {
	isAloneAndIdle := len(l.cluster.config.Servers) == 1 && l.replica.submitter.isIdle()
	return l.self.admitted && !isAloneAndIdle
}

func (l *layer) awaitsSuccessor() bool {
	hasOtherMember := l.cluster.config.has(func(s *server) bool { return s.IsMember && s.ID != l.self.server })
	return l.node.isLeader() && hasOtherMember && l.since(l.leftViewAt) < l.timeouts.HandOver
}
