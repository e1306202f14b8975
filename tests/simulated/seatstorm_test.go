package simulated

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
)

func TestSeatSweep(t *testing.T) {
	sweep(t, *seeds/10, []string{"quorum: another server has taken the votes", "quorum: outbid"}, seatWeather)
}

// A seatStorm has a few names come and go, and compete for the same votes, while the network is
// split anew in every round.
type seatStorm struct {
	*cellStorm
	all, restless []string
}

func seatWeather(cfg sim.Config) (*cellStorm, error) {
	w := seatStorm{cellStorm: newCellStorm(cfg)}
	r := w.Rand()
	total := []int{3, 5, 5, 7}[r.IntN(4)]
	q := quorum.Config{Total: total, Write: total/2 + 1 + r.IntN(3)/2*r.IntN(total/2+1)}
	q.Read = total - q.Write + 1
	w.Logf("%+v", q)
	w.mode, w.founders = votes(q, nil), words("a b c d e f g")[:total]
	w.all = slices.Concat(w.founders, words("x y"))
	leavers := w.founders[:max(1, total/2-r.IntN(2))]
	w.restless = slices.Concat(leavers[:r.IntN(2)], words("x y"))
	history, call := w.record()
	if w.start(w.founders...); !w.rest(time.Minute) {
		return w.cellStorm, w.stuck()
	}
	for _, name := range leavers {
		w.at(name).Leave()
	}
	w.Run(time.Second)
	for round := range 2 + r.Int64N(12) {
		if w.divide(); round == 0 {
			w.start("x", "y")
			w.Run(3 * time.Second)
		}
		for range 1 + r.IntN(3) {
			w.churn()
			w.Run(w.Between(0, []time.Duration{time.Millisecond, 3 * time.Second}[min(r.IntN(4), 1)]))
		}
		for i, at := range slices.Concat(w.running(), w.running()) {
			if op := read; at.counting() {
				if i == int(round)%len(w.running()) {
					op = write(round + 1)
				}
				call(at, op)
				w.Run(5 * time.Millisecond)
			}
		}
	}
	w.Heal()
	if w.Run(callDeadline + time.Second); !w.refill() {
		return w.cellStorm, w.stuck()
	}
	return w.cellStorm, errors.Join(w.Check(), model.Registers.Check(history))
}

// divide leaves one side large, and the restless servers anywhere.
func (w seatStorm) divide() {
	var sides [3][]string
	for _, name := range w.all {
		side := max(0, w.Rand().IntN(8)-5)
		if slices.Contains(w.restless, name) {
			side = w.Rand().IntN(5) / 2
		}
		sides[side] = append(sides[side], name)
	}
	w.Heal()
	w.Partition(sides[0], slices.Concat(sides[1], sides[2]))
	w.Partition(sides[1], sides[2])
}

func (w seatStorm) stopped(name string) bool { return w.at(name) == nil || !w.at(name).Up() }

func (w seatStorm) churn() {
	r := w.Rand()
	switch name, kind := w.restless[r.IntN(len(w.restless))], r.IntN(4); {
	case w.stopped(name) && kind == 0:
		w.running()[r.IntN(len(w.running()))].forget(name)
	case w.stopped(name):
		w.start(name)
	case kind < 2:
		w.at(name).Leave()
	default:
		if w.at(name).Crash(); kind == 2 {
			w.start(name)
		}
	}
}

// refill does what an operator would until every vote has a server, with FORCE only if one asks for it.
func (w seatStorm) refill() bool {
	for range 2 * len(w.all) {
		running := w.running()
		if len(running) == len(w.founders) && w.rest(time.Second) {
			return true
		}
		idle := slices.DeleteFunc(slices.Clone(w.all), func(name string) bool { return !w.stopped(name) })
		for _, name := range idle {
			running[w.Rand().IntN(len(running))].forget(name)
		}
		w.Run(2 * time.Second)
		asks := slices.IndexFunc(running, func(r *cellReplica) bool { return r.Up() && strings.Contains(r.status().Reason, "FORCE YES") })
		if len(running) < len(w.founders) {
			w.start(idle[0])
		} else if asks >= 0 {
			running[asks].force()
		}
		w.Run(5 * time.Second)
	}
	return false
}
