package simulated

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
)

const resolvedConflicts sim.Property = "resolved conflicts"

func TestQuorumSweep(t *testing.T) {
	sweep(t, *seeds/3, []string{
		logevent.QuorumWriteBack,
		logevent.QuorumCaughtUp,
		logevent.QuorumForced,
	}, runQuorumStorm)
}

func TestOptimisticSweep(t *testing.T) {
	rare := []string{logevent.OptimisticConflictResolved, logevent.OptimisticNewSite}
	sweep(t, *seeds/3, rare, runOptimisticStorm)
}

// A cellStorm is random faults under random calls, on a cellGroup.
type cellStorm struct {
	*cellGroup
	nemesis
	open []*cellCall // the calls that have not ended

	// mayStop decides whether a replica can be lost now.
	mayStop func(*cellReplica) bool
	// answered is told of each call that has ended, or has been given up.
	answered func(*cellCall, []register.Result)
	// beforeFaults, if set, runs once the calls have begun and before the random faults do.
	beforeFaults func()
}

type cellCall struct {
	*register.Call
	at      *cellReplica
	began   time.Duration
	ops     []register.Op
	numbers []int // of the ops, in the history
}

type registerHistory = sim.History[register.Op, register.Result]

func newCellStorm(cfg sim.Config) *cellStorm {
	w := &cellStorm{cellGroup: newCellGroup(cfg)}
	w.sim = w.Sim
	w.founders = words("a b c d e")[:2+w.Rand().IntN(4)]
	w.AfterEachStep(w.collect)
	return w
}

// collect passes on the results of the calls that have ended, and gives up those that are late.
func (w *cellStorm) collect() {
	w.open = slices.DeleteFunc(w.open, func(c *cellCall) bool {
		over := finished(c.Call) || !c.at.Up() || w.Now()-c.began >= callDeadline
		if over {
			w.Logf("answer at %s to %v: %v", c.at.Name(), opList(c.ops), resultList(c.Wait(expired)))
			w.answered(c, c.Wait(expired))
		}
		return over
	})
}

func (w *cellStorm) issue(r *cellReplica, numbers []int, ops ...register.Op) {
	c := &cellCall{Call: r.begin(ops...), at: r, began: w.Now(), ops: ops, numbers: numbers}
	w.open = append(w.open, c)
}

// record returns a history, and a function that makes calls and enters them in it.
func (w *cellStorm) record() (history *registerHistory, call func(*cellReplica, ...register.Op)) {
	history = &registerHistory{}
	w.answered = func(c *cellCall, results []register.Result) {
		for i, result := range results {
			if result.Err == nil {
				history.End(c.numbers[i], result)
			} else if errors.Is(result.Err, register.ErrUnavailable) {
				history.Void(c.numbers[i])
			}
		}
	}
	return history, func(at *cellReplica, ops ...register.Op) {
		var numbers []int
		for _, op := range ops {
			numbers = append(numbers, history.Begin(op))
		}
		w.issue(at, numbers, ops...)
	}
}

// noProgress returns the violation for a group that does not settle.
func (w *cellStorm) noProgress() error {
	return errors.Join(w.Check(), violationf(sim.Progress, w.Now(), "%s", w.unsettled()))
}

// runFaults founds the group and runs the storm, after which all replicas are running again.
func (w *cellStorm) runFaults(call func(*cellReplica)) error {
	w.start(w.founders...)
	if !w.awaitSettled(time.Minute) {
		return w.noProgress()
	}
	const maxOpenCalls = 8
	act := func() {
		r := pick(w.Rand(), w.replicas...)
		if r.counting() && len(w.open) < maxOpenCalls {
			call(r)
		}
	}
	w.repeat(100*time.Millisecond, func() {
		for range 1 + w.Rand().IntN(3) {
			w.After(w.Between(0, time.Millisecond), act)
		}
	})
	if w.beforeFaults != nil {
		w.beforeFaults()
	}
	w.repeat(time.Duration(1+w.Rand().IntN(3))*time.Second, func() {
		act()
		w.After(w.Between(0, time.Millisecond), w.fault)
	})
	w.Run(time.Duration(10+w.Rand().IntN(15)) * time.Second)
	w.calm = true
	w.Run(callDeadline + time.Second)
	return w.Check()
}

// fault injects one random fault. A third of them are crashes, each followed by a restart.
func (w *cellStorm) fault() {
	shuffled := w.Rand().Perm(len(w.replicas))
	victim := w.replicas[shuffled[0]]
	other := w.replicas[shuffled[1]]
	kind := w.Rand().IntN(9)
	if !victim.Up() {
		return
	}
	if kind > 2 {
		w.anyFault(victim.Node, other.Name(), w.names())
		return
	}
	if len(w.running()) <= 1 || !w.mayStop(victim) {
		return
	}

	victim.Crash()
	if kind == 0 {
		w.Skew(victim.Name(), w.Between(-time.Hour, time.Hour))
	}
	longestDowntime := time.Millisecond
	if kind == 1 {
		longestDowntime = 6 * time.Second
	}
	w.After(w.Between(0, longestDowntime), func() { w.start(victim.Name()) })
}

func (w *cellStorm) names() (all []string) {
	for _, r := range w.replicas {
		all = append(all, r.Name())
	}
	return all
}

// competeForVotes has a founder leave, and x and y both ask for its votes. Meanwhile the network is
// split anew every few seconds, each time perhaps with a restart.
func (w *cellStorm) competeForVotes(leaver *cellReplica) {
	const rounds = 12
	r := w.Rand()
	leaver.Leave()
	w.Run(time.Second)
	for round := range rounds {
		var sides [2][]string
		for _, name := range slices.Concat(w.founders, words("x y")) {
			side := r.IntN(2)
			if round%3 == 2 { // about one server is cut off, from a side that can still write
				side = pick(r, 0, 0, 0, 0, 1)
			}
			sides[side] = append(sides[side], name)
		}
		w.Heal()
		w.Partition(sides[0], sides[1])
		victim := pick(r, w.running()...)
		if round == 0 {
			w.start("x", "y")
		} else if r.IntN(2) == 0 && w.mayStop(victim) {
			victim.Crash()
			w.start(victim.Name())
		}
		w.Run(w.Between(time.Second, 7*time.Second))
	}
	w.Heal()
}

// configureQuorums draws the weights and the quorums. In a reckless storm, so many replicas may
// lose their memory together that the group needs FORCE.
func (w *cellStorm) configureQuorums(seed uint64) (reckless bool) {
	r := w.Rand()
	weights := map[string]int{}
	total := 0
	for _, name := range w.founders {
		weights[name] = 1 + r.IntN(3)*int(seed%2) // with an even seed, each has one vote
		total += weights[name]
	}
	q := quorum.Config{Total: total}
	q.Write = total/2 + 1 + r.IntN(2)*r.IntN((total+1)/2)
	q.Read = total - q.Write + 1 + r.IntN(2)*r.IntN(q.Write)
	reckless = r.IntN(4) == 0
	if seed%4 == 0 && !reckless && total > 2 {
		// Reads meet few other servers, so a vote that is given out twice shows as a stale read.
		q.Write = total - r.IntN(2)*r.IntN((total+1)/2)
		q.Read = total - q.Write + 1
		weights["x"] = weights["a"]
		weights["y"] = weights["a"]
		w.beforeFaults = func() { w.competeForVotes(w.at("a")) }
	}
	w.Logf("%+v, weights %v, reckless %v", q, weights, reckless)
	w.mode = votes(q, weights)
	w.mayStop = func(victim *cellReplica) bool {
		lost := total
		for _, other := range w.running() {
			if other != victim && other.counting() {
				lost -= weights[other.Name()]
			}
		}
		return lost < q.Write || reckless && lost < total
	}
	return reckless
}

// runQuorumStorm checks that reads and writes in quorum mode are linearizable.
func runQuorumStorm(cfg sim.Config) (*cellStorm, error) {
	const keys = 6
	w := newCellStorm(cfg)
	r := w.Rand()
	reckless := w.configureQuorums(cfg.Seed)
	history, call := w.record()
	err := w.runFaults(func(at *cellReplica) {
		ops := make([]register.Op, 1+r.IntN(2))
		for i := range ops {
			ops[i].Kind = pick(r, register.OpRead, register.OpRead, register.OpWrite)
			// Some keys are seldom written, so that a write which is lost stays lost.
			ops[i].Index = r.IntN(1 + r.IntN(keys))
			ops[i].Value = r.Int64()
		}
		call(at, ops...)
	})
	if err != nil {
		return w, err
	}

	// Those that do not run are the leaver, and the one of x and y that has been refused.
	for _, name := range w.names() {
		if !w.at(name).Up() {
			w.at("b").forget(name)
		}
	}
	if w.awaitSettled(20 * time.Second) {
		for key := range keys {
			call(w.running()[key%len(w.running())], register.Op{Index: key})
		}
		w.Run(time.Second)
	} else if reckless {
		w.replicas[0].force()
	}
	if !w.awaitSettled(time.Minute) {
		return w, w.noProgress()
	}
	return w, errors.Join(w.Check(), model.Registers.Check(history))
}

// runOptimisticStorm adds one to register 0 and overwrites register 1, and checks the values on
// which the replicas converge. A crash may lose a replica's own writes.
func runOptimisticStorm(cfg sim.Config) (*cellStorm, error) {
	w := newCellStorm(cfg)
	r := w.Rand()
	resolvers := optimistic.Resolvers()
	resolver := resolvers[min(r.IntN(len(resolvers)+3), len(resolvers)-1)] // the last is drawn most often
	w.Logf("resolving by %s", resolver.Name)
	w.mode = resolving(resolver)
	w.mayStop = func(victim *cellReplica) bool { // somebody must remember the group
		return slices.ContainsFunc(w.running(), func(o *cellReplica) bool { return o != victim && o.serving() })
	}

	var (
		tried   int64                      // how many additions have been asked for
		added   = map[*cellReplica]int64{} // how many each process has acknowledged
		written = map[int64]bool{0: true}  // the values that register 1 has been given
		refusal error
	)
	w.answered = func(c *cellCall, results []register.Result) {
		if err := results[0].Err; err == nil {
			added[c.at]++
		} else if c.at.Up() {
			refusal = violationf(sim.Progress, w.Now(), "%s: %v", c.at.Name(), err)
		}
	}
	err := w.runFaults(func(at *cellReplica) {
		value := r.Int64N(1 << 40)
		tried++
		written[value] = true
		w.issue(at, nil, add(1), register.Op{Kind: register.OpWrite, Index: 1, Value: value})
	})
	if err != nil || refusal != nil {
		return w, errors.Join(err, refusal)
	}
	if !w.awaitSettled(time.Minute) {
		return w, violationf(convergence, w.Now(), "%s", w.unsettled())
	}

	finalRead := w.replicas[0].begin(read, register.Op{Index: 1})
	w.Run(time.Second)
	got := finalRead.Wait(expired)
	var safe int64 // additions by processes that have not crashed
	for _, at := range w.replicas {
		safe += added[at]
	}
	sumIsWrong := got[0].Value > tried || resolver.Name == "additive" && got[0].Value < safe
	blends := resolver.Name == "additive" || resolver.Name == "average"
	valueIsInvented := !blends && !written[got[1].Value]
	if sumIsWrong || valueIsInvented {
		return w, violationf(resolvedConflicts, w.Now(),
			"they hold %v, after %d to %d additions", resultList(got), safe, tried)
	}
	return w, w.Check()
}
