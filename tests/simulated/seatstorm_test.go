package simulated

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
)

func TestSeatSweep(t *testing.T) {
	rare := []string{logevent.QuorumVotesTaken, logevent.QuorumRejected}
	sweep(t, *seeds/10, rare, runSeatStorm)
}

// A seatStorm has a few names come and go, and compete for the same vote slots, or seats, while
// the network is split anew in every round.
type seatStorm struct {
	*cellStorm
	all      []string // every name that may run
	churning []string // the names that come and go
}

func runSeatStorm(cfg sim.Config) (*cellStorm, error) {
	w := seatStorm{cellStorm: newCellStorm(cfg)}
	r := w.Rand()
	total := pick(r, 3, 5, 5, 7)
	q := quorum.Config{Total: total}
	q.Write = total/2 + 1 + pick(r, 0, 0, 1)*r.IntN(total/2+1) // mostly a bare majority
	q.Read = total - q.Write + 1
	w.Logf("%+v", q)
	w.mode = votes(q, nil)
	w.founders = words("a b c d e f g")[:total]
	w.all = slices.Concat(w.founders, words("x y"))
	leavers := w.founders[:max(1, total/2-r.IntN(2))]
	w.churning = slices.Concat(leavers[:r.IntN(2)], words("x y"))
	history, call := w.record()

	w.start(w.founders...)
	if !w.awaitSettled(time.Minute) {
		return w.cellStorm, w.noProgress()
	}
	for _, name := range leavers {
		w.at(name).Leave()
	}
	w.Run(time.Second)
	for round := range 2 + r.Int64N(12) {
		w.splitNetwork()
		if round == 0 {
			w.start("x", "y")
			w.Run(3 * time.Second)
		}
		for range 1 + r.IntN(3) {
			w.churn()
			longestPause := pick(r, time.Millisecond, 3*time.Second, 3*time.Second, 3*time.Second)
			w.Run(w.Between(0, longestPause))
		}
		w.callEverywhere(round, call)
	}

	w.Heal()
	w.Run(callDeadline + time.Second)
	if !w.replaceStoppedServers() {
		return w.cellStorm, w.noProgress()
	}
	return w.cellStorm, errors.Join(w.Check(), model.Registers.Check(history))
}

// callEverywhere makes two calls at each server whose vote counts. One of all the calls is a write,
// at a different server in each round, and the others are reads.
func (w seatStorm) callEverywhere(round int64, call func(*cellReplica, ...register.Op)) {
	for i, at := range slices.Concat(w.running(), w.running()) {
		if !at.counting() {
			continue
		}
		op := read
		if i == int(round)%len(w.running()) {
			op = write(round + 1)
		}
		call(at, op)
		w.Run(5 * time.Millisecond)
	}
}

// splitNetwork makes three sides. Most servers are on the first, and the churning ones anywhere.
func (w seatStorm) splitNetwork() {
	var sides [3][]string
	for _, name := range w.all {
		side := pick(w.Rand(), 0, 0, 0, 0, 0, 0, 1, 2)
		if slices.Contains(w.churning, name) {
			side = pick(w.Rand(), 0, 0, 1, 1, 2)
		}
		sides[side] = append(sides[side], name)
	}
	w.Heal()
	w.Partition(sides[0], slices.Concat(sides[1], sides[2]))
	w.Partition(sides[1], sides[2])
}

func (w seatStorm) stopped(name string) bool { return w.at(name) == nil || !w.at(name).Up() }

// churn starts, stops or forgets one of the churning servers.
func (w seatStorm) churn() {
	r := w.Rand()
	name := pick(r, w.churning...)
	kind := r.IntN(4)
	switch {
	case w.stopped(name) && kind == 0:
		pick(r, w.running()...).forget(name)
	case w.stopped(name):
		w.start(name)
	case kind < 2:
		w.at(name).Leave()
	case kind == 2:
		w.at(name).Crash()
		w.start(name)
	default:
		w.at(name).Crash()
	}
}

// replaceStoppedServers does what an operator would until every vote has a server, and reports
// whether that has worked. It uses FORCE only on a server that asks for it.
func (w seatStorm) replaceStoppedServers() bool {
	asksForForce := func(r *cellReplica) bool { return r.Up() && strings.Contains(r.status().Reason, "FORCE YES") }
	for range 2 * len(w.all) {
		running := w.running()
		if len(running) == len(w.founders) && w.awaitSettled(time.Second) {
			return true
		}
		idle := slices.DeleteFunc(slices.Clone(w.all), func(name string) bool { return !w.stopped(name) })
		for _, name := range idle {
			pick(w.Rand(), running...).forget(name)
		}
		w.Run(2 * time.Second)
		asker := slices.IndexFunc(running, asksForForce)
		if len(running) < len(w.founders) {
			w.start(idle[0])
		} else if asker >= 0 {
			running[asker].force()
		}
		w.Run(5 * time.Second)
	}
	return false
}
