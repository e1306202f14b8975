package simulated

import (
	"slices"
	"testing"

	"github.com/pilha-go/pilha/layers/sim"
)

var vsyncMutants = []mutant{
	{"deliver before a majority holds it", sim.SameDeliveries, []edit{
		{"layers/vsync/multicast.go", "if l.cur.pairIsMajority(from, l.cur.me) {", "if true {"},
		{"layers/vsync/multicast.go", "votes[len(votes)-e.holders]", "votes[len(votes)-1]"},
	}},
	{"the same, seen by the order's checker alone", sim.UniformOrder, []edit{
		{"layers/vsync/multicast.go", "votes[len(votes)-e.holders]", "votes[len(votes)-1]"},
		{"tests/simulated/stacks_test.go", "append(fifoStack(m, sequencer.New(), statetransfer.New(), m.OrderTap()), above...)",
			"append(append(fifoStack(m)[:2], sequencer.New(), statetransfer.New(), m.OrderTap()), above...)"},
	}},
	{"skip the flush", sim.SameDeliveries, []edit{
		{"layers/vsync/acceptor.go", "if to == l.cur.me {", "if true {"},
		{"layers/vsync/epoch.go", "if p.held() < cut[i] {", "if p.held() < cut[i] && false {"},
		{"layers/vsync/install.go", "if p.delivered > c.Cut[i] || p.held() < c.Cut[i] {", "if false {"},
	}},
	{"accept a minority view", sim.OneLineOfViews, []edit{
		{"layers/vsync/epoch.go", "return enough && hasMember", "return enough && hasMember || in(e.me) && e.me.member"},
	}},
	{"let a restarted member keep its vote", sim.OneLineOfViews, []edit{
		{"layers/vsync/join.go", "	if !s.Quorate {", `	for _, m := range v.Members {
			if m.Addr == l.self.Addr && o.former == nil {
				l.self = m
				l.admit(*s.Charter)
				return ""
			}
		}
		if !s.Quorate {`},
	}},
	{"ignore a proposal that may have been decided", sim.OneLineOfViews, []edit{
		{"layers/vsync/coordinator.go", "if r.earlier != nil {", "if false {"},
	}},
	{"give up the vote in a minority", sim.OneLineOfViews, []edit{
		{"layers/vsync/vsync.go", "		l.watchView()\n", "		if l.watchView(); !l.cur.quorate() && l.ticks%10 == 0 { l.exclude(l.cur.charter) }\n"},
	}},
	{"found a group with too few", sim.OneLineOfViews, []edit{
		{"layers/vsync/found.go", "if len(c.View.Members) >= l.cfg.Expect {", "if true {"},
	}},
	{"ignore the window", sim.BoundedBuffers, []edit{
		{"layers/vsync/multicast.go", " && e.me.logCost < window", ""},
	}},
	{"keep no witnesses", sim.Progress, []edit{
		{"layers/vsync/witness.go", "return isMember || p.standing.Leaving", "return true || isMember || p.standing.Leaving"},
	}},
	{"raise the level past an older member", sim.OneLineOfViews, []edit{
		{"layers/vsync/level.go", " || l.older.Any(l.ticks)", ""},
		{"layers/vsync/level.go", "common = min(common, p.standing.Supports.Level())", "_ = p"},
	}},
	{"never end a wedge that has lost its coordinator", sim.Progress, []edit{
		{"layers/vsync/coordinator.go", " || p.standing.Wedged", ""},
	}},
}

func TestMutantsAreCaught(t *testing.T) {
	catch(t, slices.Concat(vsyncMutants, orderMutants), "TestSweep")
}
