package certify

import (
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/transaction"
)

// A window is the layer's replicated state: the history of the transactions after the horizon, and
// what each of them counts against [Config].MaxHistory.
type window struct {
	history transaction.History
	costs   queue.Queue[int] // one for each transaction in the history
	cost    int              // the sum of costs
}

// add records the next committed transaction.
func (w *window) add(changes []transaction.Key, cost int) {
	w.history.Add(changes)
	w.costs.Push(cost)
	w.cost += cost
}

// forget moves the horizon forward, to the history's position at most.
func (w *window) forget(horizon uint64) {
	for at := w.history.Horizon(); at < horizon; at++ {
		w.cost -= w.costs.Pop()
	}
	w.history.Forget(horizon)
}

// shrinkTo forgets the oldest transactions until the cost is within a limit.
func (w *window) shrinkTo(limit int) {
	for w.cost > limit {
		w.forget(w.history.Horizon() + 1)
	}
}
