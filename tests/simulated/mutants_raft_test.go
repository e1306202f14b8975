package simulated

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/overlay"
)

var durableMutants = []mutant{
	{"acknowledge entries before they are synced", sim.UniformOrder, []edit{
		{"totalorder/raft/ready.go", "n.store.commit(change, respond)", "n.store.commit(change, func() {}); respond()"},
		{"totalorder/raft/ready.go", "n.store.disk.whenStored(respond)", "respond()"},
	}},
	{"deliver a batch that is in the log twice", sim.ExactlyOnce, []edit{
		{"totalorder/raft/deliverer.go", "sent == nil || b.First != *sent", "sent == nil"},
	}},
	{"leave the senders' counts out of a snapshot", sim.UniformOrder, []edit{
		{"totalorder/raft/deliverer.go", "at.Sent = slices.Clone(at.Sent)", "at.Sent = slices.Clone(at.Sent[:0])"},
	}},
	{"do not submit again", sim.NothingLost, []edit{
		{"totalorder/raft/submitter.go", "	s.outbox.Rewind()\n", ""},
	}},
}

func TestMutantsOfTheDurableOrderAreCaught(t *testing.T) {
	catch(t, durableMutants, "TestDurableSweep")
}

// The sweep's loads send few direct messages, so it is the conformance suite that must catch this one.
func TestMutantsOfDirectMessagesAreCaught(t *testing.T) {
	overtake := overlay.Edit{
		File: "totalorder/raft/session.go",
		Old:  "if m.viewNumber > s.view.Number {",
		New:  "if false {",
	}
	files := overlay.Apply(t, overtake)
	if !*runMutants {
		return
	}
	out, _ := files.GoTest(t, "./totalorder/raft", "-run", "TestConformance/direct_messages")
	require.Regexp(t, `probe: message \d+ of view \d+ came after`, out)
}
