package simulated

import (
	"slices"
	"testing"

	"github.com/pilha-go/pilha/layers/sim"
)

var vsyncMutants = []mutant{
	{"deliver before a majority holds it", sim.SameDeliveries, []edit{
		{"layers/vsync/multicast.go", "if m.safeOnArrival(from) {", "if true {"},
		{"layers/vsync/multicast.go", "acks[len(acks)-m.safeCount]", "acks[len(acks)-1]"},
	}},
	{"the same, seen by the order's checker alone", sim.UniformOrder, []edit{
		{"layers/vsync/multicast.go", "acks[len(acks)-m.safeCount]", "acks[len(acks)-1]"},
		{"tests/simulated/stacks_test.go", "append(fifoStack(m, sequencer.New(), statetransfer.New(), m.OrderTap()), above...)",
			"append(append(fifoStack(m)[:2], sequencer.New(), statetransfer.New(), m.OrderTap()), above...)"},
	}},
	{"skip the flush", sim.SameDeliveries, []edit{
		{"layers/vsync/multicast.go", "if to == m.peers.me {", "if true {"},
		{"layers/vsync/multicast.go", "if s.log.held() < cut[i] {", "if s.log.held() < cut[i] && false {"},
		{"layers/vsync/multicast.go", "if s.delivered > cut[i] || s.log.held() < cut[i] {", "if false {"},
	}},
	{"accept a minority view", sim.OneLineOfViews, []edit{
		{"layers/vsync/participants.go", "return hasMember && (isMajority || winsTie)",
			"return hasMember && (isMajority || winsTie) || in(ps.me) && ps.me.member"},
	}},
	{"let a restarted member keep its vote", sim.OneLineOfViews, []edit{
		{"layers/vsync/outside.go", "l.waitingFor = l.joiner.join(contact)", `for _, m := range contact.Config.View.Members {
			if m.Addr == l.proc.self.Addr && m.ID != l.proc.self.ID && !l.hasBeenInGroup() {
				l.proc.self = m
				l.admit(*contact.Config)
				return
			}
		}
		l.waitingFor = l.joiner.join(contact)`},
	}},
	{"ignore a proposal that may have been decided", sim.OneLineOfViews, []edit{
		{"layers/vsync/coordinator.go", "if r.earlier != nil {", "if false {"},
	}},
	{"give up the vote in a minority", sim.OneLineOfViews, []edit{
		{"layers/vsync/vsync.go", "l.current.tick(l.proc.ticks, l.witness.as)", `l.current.tick(l.proc.ticks, l.witness.as)
		if !l.current.peers.hasQuorum() && l.proc.ticks%10 == 0 {
			l.exclude(*l.current.config)
		}`},
	}},
	{"found a group with too few", sim.OneLineOfViews, []edit{
		{"layers/vsync/outside.go", "if len(first.View.Members) >= l.proc.expect {", "if true {"},
	}},
	{"ignore the window", sim.BoundedBuffers, []edit{
		{"layers/vsync/multicast.go", " && m.mine.log.cost+m.largestDebt() < window", ""},
	}},
	{"keep no witnesses", sim.Progress, []edit{
		{"layers/vsync/next.go", "return !isMember && ", "return false && !isMember && "},
	}},
	{"raise the level past an older member", sim.OneLineOfViews, []edit{
		{"layers/vsync/level.go", " || f.older.Any(f.proc.ticks)", ""},
		{"layers/vsync/level.go", "common = min(common, p.report.Supports.Level())", "_ = p"},
	}},
	{"never end a wedge that has lost its coordinator", sim.Progress, []edit{
		{"layers/vsync/planner.go", " || p.report.Wedged", ""},
	}},
}

func TestMutantsAreCaught(t *testing.T) {
	catch(t, slices.Concat(vsyncMutants, orderMutants), "TestSweep")
}
