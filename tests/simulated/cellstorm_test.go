package simulated

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
	"github.com/pilha-go/pilha/view"
)

const resolvedConflicts sim.Property = "resolved conflicts"

func TestQuorumSweep(t *testing.T) {
	sweep(t, *seeds/3, []string{
		"quorum: a read writes back", "quorum: caught up after a restart", "quorum: FORCE: going on with what the servers in reach have",
	}, quorumWeather)
}

func TestOptimisticSweep(t *testing.T) {
	sweep(t, *seeds/3, []string{"optimistic: resolved a conflict", "optimistic: starting as a new site"}, optimisticWeather)
}

// A cellStorm is random faults under random calls.
type cellStorm struct {
	*cellGroup
	weatherman
	open []*cellCall
	// mayStop decides whether a replica can be lost now.
	mayStop  func(*cellReplica) bool
	answered func(*cellCall, []register.Result)
	begins   func() // if set, runs under the calls, before the random faults
}

type cellCall struct {
	*register.Call
	at      *cellReplica
	began   time.Duration
	ops     []register.Op
	numbers []int
}

func newCellStorm(cfg sim.Config) *cellStorm {
	w := &cellStorm{cellGroup: newCellGroup(cfg)}
	w.world, w.founders = w.Sim, words("a b c d e")[:2+w.Rand().IntN(4)]
	w.AfterEachStep(func() {
		w.open = slices.DeleteFunc(w.open, func(c *cellCall) bool {
			over := finished(c.Call) || !c.at.Up() || w.Now()-c.began >= callDeadline
			if over {
				w.Logf("answer at %s to %v: %v", c.at.Name(), opList(c.ops), resultList(c.Wait(expired)))
				w.answered(c, c.Wait(expired))
			}
			return over
		})
	})
	return w
}

func (w *cellStorm) issue(r *cellReplica, numbers []int, ops ...register.Op) {
	w.open = append(w.open, &cellCall{r.begin(ops...), r, w.Now(), ops, numbers})
}

// record returns a function that makes calls, and their history.
func (w *cellStorm) record() (history *sim.History[register.Op, register.Result], call func(*cellReplica, ...register.Op)) {
	history = &sim.History[register.Op, register.Result]{}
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

func (w *cellStorm) stuck() error {
	return errors.Join(w.Check(), &sim.Violation{Property: sim.Progress, At: w.Now(), Detail: w.unsettled()})
}

// blow founds the group and runs the storm, after which all are running again.
func (w *cellStorm) blow(call func(*cellReplica)) error {
	if w.start(w.founders...); !w.rest(time.Minute) {
		return w.stuck()
	}
	act := func() {
		if r := w.replicas[w.Rand().IntN(len(w.replicas))]; r.Up() && r.status().State != view.Joining && len(w.open) < 8 {
			call(r)
		}
	}
	w.repeat(100*time.Millisecond, func() {
		for range 1 + w.Rand().IntN(3) {
			w.After(w.Between(0, time.Millisecond), act)
		}
	})
	if w.begins != nil {
		w.begins()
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

func (w *cellStorm) fault() {
	order := w.Rand().Perm(len(w.replicas))
	r, kind := w.replicas[order[0]], w.Rand().IntN(9)
	switch {
	case !r.Up():
	case kind > 2:
		w.disturb(r.Node, w.replicas[order[1]].Name(), w.names())
	case len(w.running()) > 1 && w.mayStop(r):
		if r.Crash(); kind == 0 {
			w.Skew(r.Name(), w.Between(-time.Hour, time.Hour))
		}
		w.After(w.Between(0, []time.Duration{time.Millisecond, 6 * time.Second}[kind%2]), func() { w.start(r.Name()) })
	}
}

func (w *cellStorm) names() (all []string) {
	for _, r := range w.replicas {
		all = append(all, r.Name())
	}
	return all
}

// contest has a founder leave, and x and y claim its votes. Meanwhile the network is split anew
// every few seconds, each time perhaps with a restart.
func (w *cellStorm) contest(leaver *cellReplica) {
	const rounds = 12
	r := w.Rand()
	leaver.Leave()
	w.Run(time.Second)
	for round := range rounds {
		var sides [2][]string
		for _, name := range slices.Concat(w.founders, words("x y")) {
			side := r.IntN(2)
			if round%3 == 2 { // one is cut off from a group that can write
				side = r.IntN(5) / 4
			}
			sides[side] = append(sides[side], name)
		}
		w.Heal()
		w.Partition(sides[0], sides[1])
		if victim := w.running()[r.IntN(len(w.running()))]; round == 0 {
			w.start("x", "y")
		} else if r.IntN(2) == 0 && w.mayStop(victim) {
			victim.Crash()
			w.start(victim.Name())
		}
		w.Run(w.Between(time.Second, 7*time.Second))
	}
	w.Heal()
}

func quorumWeather(cfg sim.Config) (*cellStorm, error) {
	w, weights := newCellStorm(cfg), map[string]int{}
	r, total := w.Rand(), 0
	for _, name := range w.founders {
		weights[name] = 1 + r.IntN(3)*int(cfg.Seed%2)
		total += weights[name]
	}
	q := quorum.Config{Total: total, Write: total/2 + 1 + r.IntN(2)*r.IntN((total+1)/2)}
	q.Read = total - q.Write + 1 + r.IntN(2)*r.IntN(q.Write)
	reckless := r.IntN(4) == 0
	if cfg.Seed%4 == 0 && !reckless && total > 2 { // with one vote each, and reads that meet few others
		q.Write = total - r.IntN(2)*r.IntN((total+1)/2)
		q.Read = total - q.Write + 1
		weights["x"], weights["y"] = weights["a"], weights["a"]
		w.begins = func() { w.contest(w.at("a")) }
	}
	w.Logf("%+v, weights %v, reckless %v", q, weights, reckless)
	w.mode = votes(q, weights)
	w.mayStop = func(victim *cellReplica) bool {
		lost := total
		for _, o := range w.running() {
			if o != victim && o.status().State != view.Joining {
				lost -= weights[o.Name()]
			}
		}
		return lost < q.Write || reckless && lost < total
	}
	history, call := w.record()
	const keys = 6
	if err := w.blow(func(at *cellReplica) {
		ops := make([]register.Op, 1+r.IntN(2))
		for i := range ops { // some keys are seldom written, so that a write which is lost stays lost
			ops[i] = register.Op{Kind: register.Kind(r.IntN(3) / 2), Index: r.IntN(1 + r.IntN(keys)), Value: r.Int64()}
		}
		call(at, ops...)
	}); err != nil {
		return w, err
	}
	for _, name := range w.names() { // the leaver, and the claimant that has been refused
		if !w.at(name).Up() {
			w.at("b").forget(name)
		}
	}
	if w.rest(20 * time.Second) {
		for key := range keys {
			call(w.running()[key%len(w.running())], register.Op{Index: key})
		}
		w.Run(time.Second)
	} else if reckless {
		w.replicas[0].force()
	}
	if !w.rest(time.Minute) {
		return w, w.stuck()
	}
	return w, errors.Join(w.Check(), model.Registers.Check(history))
}

// optimisticWeather adds to register 0 and overwrites register 1. A crash may lose a replica's own writes.
func optimisticWeather(cfg sim.Config) (*cellStorm, error) {
	w, resolvers := newCellStorm(cfg), optimistic.Resolvers()
	r := w.Rand()
	resolver := resolvers[min(r.IntN(len(resolvers)+3), len(resolvers)-1)]
	w.Logf("resolving by %s", resolver.Name)
	w.mode = resolving(resolver)
	w.mayStop = func(victim *cellReplica) bool { // somebody must remember the group
		return slices.ContainsFunc(w.running(), func(o *cellReplica) bool { return o != victim && o.serving() })
	}
	added, written := map[*cellReplica]int64{}, map[int64]bool{0: true}
	var tried int64
	var refusal error
	w.answered = func(c *cellCall, results []register.Result) {
		if err := results[0].Err; err == nil {
			added[c.at]++
		} else if c.at.Up() {
			refusal = &sim.Violation{Property: sim.Progress, At: w.Now(), Detail: fmt.Sprintf("%s: %v", c.at.Name(), err)}
		}
	}
	if err := w.blow(func(at *cellReplica) {
		value := r.Int64N(1 << 40)
		tried, written[value] = tried+1, true
		w.issue(at, nil, add(1), register.Op{Kind: register.OpWrite, Index: 1, Value: value})
	}); err != nil || refusal != nil {
		return w, errors.Join(err, refusal)
	}
	if !w.rest(time.Minute) {
		return w, &sim.Violation{Property: convergence, At: w.Now(), Detail: w.unsettled()}
	}
	c, safe := w.replicas[0].begin(read, register.Op{Index: 1}), int64(0)
	w.Run(time.Second)
	for _, at := range w.replicas {
		safe += added[at]
	}
	got, blends := c.Wait(expired), resolver.Name == "additive" || resolver.Name == "average"
	if got[0].Value > tried || resolver.Name == "additive" && got[0].Value < safe || !blends && !written[got[1].Value] {
		return w, &sim.Violation{Property: resolvedConflicts, At: w.Now(), Detail: fmt.Sprintf("they hold %v, after %d to %d additions", resultList(got), safe, tried)}
	}
	return w, w.Check()
}
