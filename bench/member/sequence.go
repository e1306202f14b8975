package member

import (
	"encoding/binary"
	"math/rand/v2"
	"time"
)

// A message begins and ends with its label: its sender, then its number. One whose
// label is zero marks the end of a sender's part.
const labelSize = 8

var le = binary.LittleEndian

func endMarker() []byte { return make([]byte, labelSize) }

type source struct {
	sender int
	count  uint64
}

// messages returns a function that makes messages for so long, and then returns nil.
func (s *source) messages(size int, d time.Duration) func() []byte {
	msg, end := make([]byte, size), time.Now().Add(d)
	for i := range msg {
		msg[i] = byte(rand.Uint32())
	}
	made := 0
	return func() []byte {
		made++
		if made%128 == 0 && time.Now().After(end) { // the clock costs more than a message
			return nil
		}
		s.count++
		label := uint64(s.sender)<<56 | s.count
		le.PutUint64(msg, label)
		le.PutUint64(msg[size-labelSize:], label)
		return msg
	}
}

// A Summary is equal for equal sequences.
type Summary struct {
	Count  uint64
	Labels uint64 // their sum, in which order does not show
	Hash   uint64 // of the labels and the lengths, in which it does
}

// A Sequence sums up a member's deliveries. It is not safe for concurrent use.
type Sequence struct {
	sum  Summary
	ends chan Summary
}

// Deliver takes the next message. It costs a few nanoseconds, so as not to slow the
// fastest system down to the others.
func (s *Sequence) Deliver(msg []byte) {
	label := le.Uint64(msg)
	if label == 0 {
		s.ends <- s.sum
		return
	}
	h := (s.sum.Hash ^ le.Uint64(msg[len(msg)-labelSize:]) + uint64(len(msg))) * 0x9e3779b97f4a7c15
	s.sum = Summary{s.sum.Count + 1, s.sum.Labels + label, h ^ h>>32}
}

// Holds reports whether the sequence has just the messages of senders that have each
// sent so many.
func (s Summary) Holds(sent []uint64) bool {
	var want Summary
	for sender, n := range sent {
		want.Count += n
		want.Labels += n*(uint64(sender)<<56) + n*(n+1)/2
	}
	return s.Count == want.Count && s.Labels == want.Labels
}
