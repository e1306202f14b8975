package simulated

import (
	"flag"
	"maps"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/overlay"
)

var runMutants = flag.Bool("mutants", false, "break each safety mechanism in turn, and require the sweep to notice")

type edit struct{ file, old, broken string }

// Each mutant is the production code with one mechanism broken, in a copy that
// only the compiler sees. The code's own assertions go too where they would fire
// first, so that it is a checker that catches it.
type mutant struct {
	name   string
	caught sim.Property
	edits  []edit
}

var mutants = []mutant{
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
	{"skip the read barrier", sim.Linearizable, []edit{
		{"layers/propagation/readers.go", "case !l.cfg.Barrier || !l.serving:", "case true:"},
		{"layers/propagation/readers.go", "Refused: l.cfg.Barrier", "Refused: l.cfg.Barrier && !l.serving"},
	}},
	{"skip deduplication", sim.ExactlyOnce, []edit{
		{"totalorder/sequencer/sequencer.go", "if b.First < l.ordered.sent[b.Sender] {", "if false {"},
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
	{"answer a minority's reads with nonsense", sim.Linearizable, []edit{
		{"apps/register/updates.go", "	u.run(c)\n	u.release(c)", "	if u.run(c); u.status.State == view.Minority { c.results[0].Value-- }\n	u.release(c)"},
	}},
	{"order a batch ahead of its sender's last", sim.SenderOrder, []edit{
		{"totalorder/sequencer/sequencer.go", "if b.First > l.ordered.sent[b.Sender] {", "if false {"},
	}},
	{"do not submit again after a view change", sim.NothingLost, []edit{
		{"internal/batch/sender.go", "	s.outbox.Rewind()\n", ""},
	}},
	{"deliver a cast before its cause", sim.CausalOrder, []edit{
		{"layers/causal/causal.go", "l.senders[c.sender].delivered < c.count", "l.senders[c.sender].delivered < 0"},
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

var durableMutants = []mutant{
	{"acknowledge entries before they are synced", sim.UniformOrder, []edit{
		{"totalorder/raft/node.go", "l.commit(c, answer)", "l.commit(c, func() {}); answer()"},
		{"totalorder/raft/node.go", "l.whenStored(answer)", "answer()"},
	}},
	{"deliver a batch that is in the log twice", sim.ExactlyOnce, []edit{
		{"totalorder/raft/deliver.go", "sent == nil || b.First != *sent", "sent == nil"},
	}},
	{"leave the senders' counts out of a snapshot", sim.UniformOrder, []edit{
		{"totalorder/raft/deliver.go", "at.Sent = slices.Clone(at.Sent)", "at.Sent = slices.Clone(at.Sent[:0])"},
	}},
	{"do not submit again", sim.NothingLost, []edit{
		{"totalorder/raft/submit.go", "	l.session.outbox.Rewind()\n", ""},
	}},
}

var graphMutants = []mutant{
	{"certify only the last check", isolation, []edit{
		{"layers/certify/request.go", "holds = holds && h.Holds(c)", "holds = h.Holds(c)"},
	}},
	{"give a joiner no keys of the history", isolation, []edit{
		{"layers/certify/ledger.go", "g.add(in.keys(), int(cost))", "g.add(in.keys()[:0], int(cost))"},
	}},
	{"miss phantoms", isolation, []edit{
		{"apps/graph/local.go", "	t.sets.Read(k, t.at)\n	found", "	found"},
	}},
	{"let an edge's end be deleted meanwhile", isolation, []edit{
		{"apps/graph/local.go", "if t.sets.Rely(presenceKey(end), t.at); update {", "if update {"},
	}},
}

var kvMutants = []mutant{
	{"put a write above a newer record though it may be sent twice", lastWriter, []edit{
		{"apps/kv/master.go", "case overtaken && !t.firm && r.own == nil:", "case false:"},
	}},
	{"purge while a server is absent", lastWriter, []edit{
		{"layers/repair/audit.go", " && len(l.place.Absent)+len(l.reach.Absent) == 0", ""},
		{"layers/repair/vet.go", "return purged > s.consent && s.oldest <= purged", "return false"},
	}},
	{"be ready without a copy", lastWriter, []edit{
		{"layers/partition/part.go", "func(t transfer) bool { return t.done })", "func(transfer) bool { return true })"},
	}},
	{"swap at a server that is not the agreed master", atomicSwaps, []edit{
		{"apps/kv/master.go", "if t.kind == OpCAS && !slices", "if false && !slices"},
	}},
}

// modeMutants are by the sweep that must catch them.
var modeMutants = map[string][]mutant{
	"TestPrimarySweep": {{"let every replica take writes", oneMaster, []edit{
		{"layers/primary/primary.go", "Own: master.ID == e.Self.ID", "Own: true"},
	}}, {"answer before the backups have applied", oneMaster, []edit{
		{"layers/propagation/writers.go", "case own && !l.cfg.AwaitAll:", "case own:"},
	}}},
	"TestLazySweep": {{"trust what has arrived, with no barrier", keptContracts, []edit{
		{"layers/freshness/readers.go", "if w == (layers.Staleness{}) ||", "if true ||"},
	}}},
	"TestPreventiveSweep": {{"do not repair after a late message", repairedOrder, []edit{
		{"totalorder/timestamp/guess.go", "case !u.wrong:\n		l.forget()", "case true:\n		l.forget()\n		l.sequence.Position = l.position"},
	}}},
	"TestQuorumSweep": {{"count before having copied", sim.Linearizable, []edit{
		{"layers/quorum/round.go", "case donors == 0 || uncopied >= l.cfg.Write:", "case uncopied < 0:"},
		{"layers/quorum/round.go", "(l.forced || donors == 0)", "donors < 0"},
	}}},
	"TestOptimisticSweep": {{"take no notice that a write has been superseded", convergence, []edit{
		{"layers/optimistic/cell.go", "case theirs.stamp == mine.stamp && mine.live && !theirs.live:", "case false:"},
	}}},
}

func TestMutantsOfTheModesAreCaught(t *testing.T) {
	for _, sweep := range slices.Sorted(maps.Keys(modeMutants)) {
		catch(t, modeMutants[sweep], sweep)
	}
}

func TestMutantsOfTheStoreAreCaught(t *testing.T) { catch(t, kvMutants, "TestKVSweep") }

func TestMutantsOfTheGraphAreCaught(t *testing.T) { catch(t, graphMutants, "TestGraphSweep") }

func TestMutantsAreCaught(t *testing.T) { catch(t, mutants, "TestSweep") }

func TestMutantsOfTheDurableOrderAreCaught(t *testing.T) {
	catch(t, durableMutants, "TestDurableSweep")
}

// The sweep's loads send few direct messages, so it is the conformance suite that must catch this one.
func TestMutantsOfDirectMessagesAreCaught(t *testing.T) {
	overtake := overlay.Edit{File: "totalorder/raft/session.go", Old: "if e.number <= s.view.Number {", New: "if true {"}
	files := overlay.Apply(t, overtake)
	if !*runMutants {
		return
	}
	out, _ := files.GoTest(t, "./totalorder/raft", "-run", "TestConformance/direct_messages")
	require.Regexp(t, `probe: message \d+ of view \d+ came after`, out)
}

func catch(t *testing.T, mutants []mutant, sweep string) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			// This much runs always, so that the list keeps up with the code.
			var edits []overlay.Edit
			for _, e := range m.edits {
				edits = append(edits, overlay.Edit{File: e.file, Old: e.old, New: e.broken})
			}
			files := overlay.Apply(t, edits...)
			if !*runMutants {
				return
			}
			// The sweep runs until a seed violates the property, and so should fail.
			out, _ := files.GoTest(t, "./tests/simulated", "-run", sweep+"$", "-seeds", "3000", "-only", string(m.caught))
			found := regexp.MustCompile(`seed \d+: violated[ at\d.]*: ` + string(m.caught) + `.*`).FindString(out)
			require.NotEmpty(t, found, "not caught:\n%s", out)
			t.Log(found)
		})
	}
}
