package raft

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/view"
)

const (
	// deliveryStep is how many bytes of the log are delivered in one turn. All at once might take long
	// enough to look like a crash.
	deliveryStep = 256 << 10
	// maxUnsynced bounds what a member delivers ahead of its own disk. Together with the window, that
	// bounds what waits for any disk.
	maxUnsynced = 8 << 20
	// reportEvery is after how many bytes of deliveries the leader is told.
	reportEvery = 1 << 20
)

// A deliverer takes the application through the committed entries, at the application's pace. It turns
// batches into deliveries and configurations into views.
type deliverer struct {
	*environment
	store     *store
	node      *node
	session   *session
	submitter *submitter

	checkpoint *checkpoint // how far it has come; nil until the loader has restored the application
	unreported int         // bytes delivered since the last report for that reason

	layersAboveAreReady bool // they have passed view.CaughtUp on
	hasCaughtUp         bool // since then, it has once delivered all that was committed
}

// reset forgets the application of an incarnation that has ended.
func (d *deliverer) reset() {
	d.checkpoint = nil
	d.unreported = 0
	d.layersAboveAreReady = false
	d.hasCaughtUp = false
}

// startAt begins the deliveries after a checkpoint that the application has restored.
func (d *deliverer) startAt(at checkpoint) {
	at.Sent = slices.Clone(at.Sent)
	d.checkpoint = &at
	d.tasks.deliver.Schedule()
}

func (d *deliverer) hasStarted() bool { return d.checkpoint != nil }

// delivered returns the index of the last entry delivered, or zero.
func (d *deliverer) delivered() uint64 {
	if !d.hasStarted() {
		return 0
	}
	return d.checkpoint.At.Index
}

func (d *deliverer) onCaughtUp(c view.CaughtUp) {
	if c.Self == d.self.member.ID {
		d.layersAboveAreReady = true
		d.tasks.deliver.Schedule()
	}
}

func (d *deliverer) waitsForDisk() bool { return d.store.unsyncedUpTo(d.delivered()) >= maxUnsynced }

func (d *deliverer) mayDeliver() bool {
	return d.hasStarted() && !d.session.holds.On() && !d.waitsForDisk()
}

// deliverSome delivers one step's worth of entries, and schedules the next step if there are more.
func (d *deliverer) deliverSome() error {
	log := &d.store.log
	from := d.delivered()
	for d.isBehind() && log.costBetween(from, d.delivered()) < deliveryStep {
		if err := d.deliverEntry(log.at(d.delivered() + 1)); err != nil {
			return err
		}
	}
	d.unreported += log.costBetween(from, d.delivered())
	if d.isBehind() {
		d.tasks.deliver.Schedule()
	} else if d.layersAboveAreReady && !d.hasCaughtUp {
		d.hasCaughtUp = true
		d.tasks.review.Schedule()
	}
	return nil
}

func (d *deliverer) isBehind() bool { return d.delivered() < d.node.applied }

func (d *deliverer) deliverEntry(e *pb.Entry) error {
	d.checkpoint.At = idOf(e)
	switch {
	case isConfiguration(e):
		return d.deliverConfiguration(e)
	case len(e.Data) == 0: // a leader's first entry
		return nil
	default:
		return d.deliverBatch(e)
	}
}

func (d *deliverer) deliverConfiguration(e *pb.Entry) error {
	next, err := configurationOf(e, &d.checkpoint.Config)
	if err != nil {
		return err
	}
	d.checkpoint.enter(next)
	// A joiner starts in the view that admitted it, and skips those before.
	if next.ViewNumber > d.session.view.Number {
		d.session.install(next.view())
	}
	return nil
}

// deliverBatch delivers a batch only if it is the next from an incarnation in the view. That drops
// duplicates and keeps each sender's order.
func (d *deliverer) deliverBatch(e *pb.Entry) error {
	b, err := batchOf(e)
	if err != nil {
		return err
	}
	sent := d.checkpoint.sentBy(b.Sender)
	if sent == nil || b.First != *sent {
		d.port.Log().Debug("skipped a duplicate, or a batch from outside the view", "event", logevent.RaftBatchSkipped)
		return nil
	}
	b.Deliver(d.port, d.checkpoint.Position)
	d.metrics.deliveries.Add(b.Count)
	*sent += b.Count
	d.checkpoint.Position += b.Count
	if b.Sender == d.self.member.ID {
		d.submitter.noteDelivered()
	}
	return nil
}
