package raft

import (
	"time"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// slowLink is the least, in bytes a second, that a sender expects of the links on which its
	// batches go to the leader and come back.
	slowLink = 250 << 10
	// maxResubmitDoublings bounds the growth of a sender's wait for its batches.
	maxResubmitDoublings = 4
)

// A submitter keeps this incarnation's broadcasts, in batches, until it has delivered them. It submits
// them again whenever they may have been lost.
type submitter struct {
	*environment

	outbox    batch.Outbox
	senders   int  // the members of the view, which share the group's window
	congested bool // as the layers above have been told

	waited    int // ticks since one of its batches was delivered, or they were submitted again
	doublings int // of that wait, since one was delivered
}

// reset drops the broadcasts of an incarnation that has ended.
func (s *submitter) reset() { *s = submitter{environment: s.environment, congested: s.congested} }

func (s *submitter) isIdle() bool { return s.outbox.Empty() }

func (s *submitter) onBroadcast(b totalorder.Broadcast) {
	if !s.self.admitted {
		return
	}
	if err := s.outbox.Add(&b.Msg); err != nil {
		s.port.Fail(err)
	}
	s.tasks.submit.Schedule()
	s.checkWindow()
}

// checkWindow tells the layers above when they must stop sending, and when they may go on.
func (s *submitter) checkWindow() {
	full := s.outbox.Full(s.senders)
	if full != s.congested {
		s.congested = full
		stack.Up(s.port, layers.Congestion{Full: full})
	}
}

func (s *submitter) setSenders(n int) {
	s.senders = n
	s.checkWindow()
}

// closeBatch ends the batch of this turn's broadcasts.
func (s *submitter) closeBatch() {
	s.outbox.Close()
	s.checkWindow()
}

// submitAll hands over each batch that the leader has not been given, together with the number of
// this incarnation's messages that have been delivered.
func (s *submitter) submitAll(submit func(b *batch.Batch, delivered uint64)) {
	for b := s.outbox.Submit(); b != nil; b = s.outbox.Submit() {
		b.Sender = s.self.member.ID
		submit(b, s.outbox.Delivered())
	}
}

// noteDelivered drops the oldest batch.
func (s *submitter) noteDelivered() {
	s.outbox.Retire()
	s.waited = 0
	s.doublings = 0
	s.checkWindow()
	if s.self.leaving {
		s.tasks.review.Schedule()
	}
}

func (s *submitter) resubmit() {
	s.outbox.Rewind()
	s.waited = 0
	s.tasks.submit.Schedule()
}

// tick submits the batches again if none has been delivered for long. That is a last resort: a broken
// link, a new leader and a leader that had no room each have them submitted again at once. More often
// they are only queued on a slow link, so the wait allows for that, and doubles.
func (s *submitter) tick() {
	if s.isIdle() {
		return
	}
	s.waited++
	inTransit := min(s.outbox.Cost(), window/2)
	transitTime := time.Duration(inTransit) * time.Second / slowLink
	patience := s.timeouts.Resubmit + s.timeouts.Ticks(transitTime)
	if s.waited >= patience<<s.doublings {
		s.doublings = min(s.doublings+1, maxResubmitDoublings)
		s.resubmit()
	}
}
