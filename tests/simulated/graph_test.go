package simulated

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
)

var levels = []transaction.Level{transaction.Serializable, transaction.Snapshot, transaction.Cursor}

// A graphTx is a transaction at one member of a world.
type graphTx struct {
	*graph.Tx
	w  *world
	at string
}

func (w *world) tx(at string, level transaction.Level) graphTx {
	w.t.Helper()
	tx, err := w.graphs[at].Begin(expired, level)
	require.NoError(w.t, err)
	return graphTx{tx, w, at}
}

// do returns the answer to the last of some commands, which semicolons separate.
func (tx graphTx) do(commands string) (answer string) {
	for command := range strings.SplitSeq(commands, ";") {
		answer = graphOp(words(command)).on(tx.Tx)
	}
	return answer
}

func (tx graphTx) submit() *graph.Call {
	defer tx.w.Member(tx.at).Wake()
	return tx.Submit(context.Background())
}

func (w *world) verdict(p *graph.Call) error {
	w.RunUntil(10*time.Second, func() bool { return closed(p.Done()) })
	return p.Wait(expired)
}

func (tx graphTx) commit() error { return tx.w.verdict(tx.submit()) }

// change commits some commands, of which the last must succeed.
func (w *world) change(at, commands string) {
	w.t.Helper()
	tx := w.tx(at, transaction.Serializable)
	require.Equal(w.t, "OK", tx.do(commands))
	require.NoError(w.t, tx.commit())
}

func (w *world) query(at, command string) string {
	tx := w.tx(at, transaction.Snapshot)
	defer tx.Abort()
	return tx.do(command)
}

func (w *world) sameGraphs() {
	w.t.Helper()
	w.Drain(time.Minute)
	for _, m := range w.Running() {
		require.Equal(w.t, w.graphs[w.Running()[0].Name()].Summary(), w.graphs[m.Name()].Summary())
	}
}

func (w *world) metric(at, name string) int {
	return int(w.Member(at).Report().Samples(name)[0].Value)
}

// bothCommit submits two transactions at once, so that certification must decide and
// neither learns early that it is doomed.
func bothCommit(t1, t2 graphTx) bool {
	call1 := t1.submit()
	call2 := t2.submit()
	err1 := t1.w.verdict(call1)
	err2 := t1.w.verdict(call2)
	require.Contains(t1.w.t, []string{"OK OK", "OK conflict", "conflict OK"}, codeOf(err1)+" "+codeOf(err2))
	return err1 == nil && err2 == nil
}

func TestEachLevelAllowsJustItsAnomalies(t *testing.T) {
	const x0, y0 = `{"id":"x","labels":["L"],"props":{"v":0}}`, `{"id":"y","labels":["L"],"props":{"v":0}}`
	for _, c := range []struct {
		name    string
		allowed string
		occurs  func(t1, t2 graphTx) bool
	}{
		{"P0, lost update", "", func(t1, t2 graphTx) bool {
			t1.do("GET x")
			t2.do("SET x v 2")
			require.NoError(t1.w.t, t2.commit())
			t1.do("SET x v 1")
			return t1.commit() == nil
		}},
		{"P0, with other looks at the item between", "", func(t1, t2 graphTx) bool {
			t1.do("GET x")
			t2.do("SET x v 2")
			require.NoError(t1.w.t, t2.commit())
			t1.do("FIND L v null; FIND L; NODE x L; SET x v 1")
			return t1.commit() == nil
		}},
		{"P0, with both under way", "", func(t1, t2 graphTx) bool {
			t1.do("GET x; SET x v 1")
			t2.do("GET x; SET x v 2")
			return bothCommit(t1, t2)
		}},
		{"P1, dirty read", "", func(t1, t2 graphTx) bool {
			t1.do("SET x v 1")
			t1.w.Run(time.Second)
			return t2.do("GET x") != x0 || t1.w.query(t1.at, "GET x") != x0
		}},
		{"P2, non-repeatable read", "cursor", func(t1, t2 graphTx) bool {
			t1.do("GET x")
			t2.do("SET x v 2")
			require.NoError(t1.w.t, t2.commit())
			return t1.do("GET x") != x0 && t1.commit() == nil
		}},
		{"P3, read skew", "cursor", func(t1, t2 graphTx) bool {
			t1.do("GET x")
			t2.do("SET x v 2; SET y v 2")
			require.NoError(t1.w.t, t2.commit())
			return t1.do("GET y") != y0 && t1.commit() == nil
		}},
		{"P4, write skew", "snapshot cursor", func(t1, t2 graphTx) bool {
			t1.do("GET x; SET y v 1")
			t2.do("GET y; SET x v 2")
			return bothCommit(t1, t2)
		}},
	} {
		for _, level := range levels {
			t.Run(fmt.Sprint(c.name, "/", level), func(t *testing.T) {
				scenario(t, "graph", 2, func(w *world) {
					w.found("a b c")
					w.change("a", "NODE x L 0; NODE y L 0")
					occurred := c.occurs(w.tx("b", level), w.tx("c", level))
					assert.Equal(w.t, strings.Contains(c.allowed, level.String()), occurred)
					w.sameGraphs()
				})
			})
		}
	}
}

// smallGraph makes the path p, q, r, s, and a node without edges.
const smallGraph = "NODE p L 1; NODE q L 2; NODE r M 1; NODE s M 1; NODE lone M; " +
	"EDGE pq p T q; EDGE qr q T r; EDGE rs r T s"

// race commits the commands first at the leader, and then tx, whose replica has not yet heard of them.
// It returns the outcome of tx.
func (w *world) race(first string, tx graphTx) error {
	w.Delay("a", tx.at, 100*time.Millisecond)
	other := w.tx("a", transaction.Serializable)
	require.Equal(w.t, "OK", other.do(first))
	before := other.submit()
	w.Run(10 * time.Millisecond)
	require.NoError(w.t, tx.Err())
	err := tx.commit()
	require.NoError(w.t, w.verdict(before))
	return err
}

func TestSerializableProtectsQueriesAndAbsencesAndLittleElse(t *testing.T) {
	for _, c := range []struct {
		read, meanwhile string
		conflicts       bool
	}{
		{"GET new", "NODE new L", true},
		{"GET new", "NODE other L", false},
		{"GET pq", "DELETE q", true},
		{"SET new v 1", "NODE new L", true},
		{"NODE p L", "DELETE p", true},
		{"EDGE e p T new", "NODE new L", true},
		{"FIND L", "NODE new L", true},
		{"FIND L", "DELETE q", true},
		{"FIND L", "NODE new M; SET p v 5", false},
		{"FIND L v 1", "SET q v 1", true},
		{"FIND L v 1", "SET p v 3", true},
		{"FIND L v 1", "NODE new L:M 1", true},
		{"FIND L v 1", "NODE new L 7; SET q v 3; SET p w 3; SET r v 2", false},
		{"FIND M v null", "SET r v null", true},
		{"OUT p", "EDGE new p T r", true},
		{"OUT p", "DELETE pq", true},
		{"OUT p", "DELETE q", true},
		{"OUT p", "DELETE p", true},
		{"OUT p", "EDGE new r T p; SET q v 9; SET pq v 9", false},
		{"IN q", "EDGE new r T q", true},
		{"IN q", "DELETE p", true},
		{"PATH p s", "EDGE new q T s", true},
		{"PATH p s", "DELETE r", true},
		{"PATH p s", "DELETE qr", true},
		{"PATH s p", "EDGE new s T p", true},
		{"PATH p new", "NODE new L", true},
		{"PATH p s", "EDGE new lone T lone; SET q v 9", false},
	} {
		t.Run(c.read+" and "+c.meanwhile, func(t *testing.T) {
			scenario(t, "graph", 1, func(w *world) {
				w.found("a b c")
				w.change("a", smallGraph)
				tx := w.tx("b", transaction.Serializable)
				tx.do(c.read + "; NODE mark Mark")
				want := "OK"
				if c.conflicts {
					want = "conflict"
				}
				assert.Equal(w.t, want, codeOf(w.race(c.meanwhile, tx)))
			})
		})
	}
}

func TestNoLevelLeavesAnEdgeWithoutItsEnds(t *testing.T) {
	for _, level := range levels {
		for _, c := range [][3]string{
			{"DELETE lone", "EDGE e p T lone", "conflict"}, {"EDGE e p T lone", "DELETE lone", "conflict"},
			{"EDGE e lone T p", "DELETE lone", "conflict"}, {"DELETE q", "SET pq v 1", "conflict"},
			{"SET pq v 1", "DELETE q", "conflict"}, {"DELETE lone; NODE lone L", "EDGE e p T lone", "conflict"},
			{"SET lone v 1; EDGE f p T lone", "EDGE e p T lone", "OK"},
		} {
			t.Run(fmt.Sprint(level, "/", c), func(t *testing.T) {
				scenario(t, "graph", 1, func(w *world) {
					w.found("a b c")
					w.change("a", smallGraph)
					tx := w.tx("b", level)
					require.Equal(w.t, "OK", tx.do(c[1]))
					assert.Equal(w.t, c[2], codeOf(w.race(c[0], tx)))
				})
			})
		}
	}
}

func TestQueriesTooLargeToNoteOneByOneAreStillProtected(t *testing.T) {
	scenario(t, "graph", 1, func(w *world) {
		w.found("a b c")
		w.change("a", "NODE hub H")
		for i := range 300 {
			w.change("a", fmt.Sprintf("NODE n%d L; EDGE e%[1]d hub T n%[1]d", i))
		}
		tx := w.tx("b", transaction.Serializable)
		tx.do("OUT hub; NODE mark Mark")
		require.ErrorIs(w.t, w.race("DELETE n7", tx), graph.ErrConflict)

		for _, level := range []transaction.Level{transaction.Serializable, transaction.Cursor} {
			w.Heal()
			tx = w.tx("b", level)
			for i := range 40_000 {
				tx.do(fmt.Sprint("GET absent", i))
			}
			tx.do("GET n8; NODE mark Mark")
			if level == transaction.Cursor {
				w.change("a", "SET n8 v 2")
				require.Equal(w.t, "conflict", tx.do("SET n8 v 3"))
			} else {
				require.ErrorIs(w.t, w.race("SET n8 v 1", tx), graph.ErrConflict)
			}
		}
		w.change("c", "DELETE hub")
		w.Run(time.Second)
		want := graph.Summary{Nodes: 299, Applied: 305, Digest: w.graphs["b"].Summary().Digest}
		assert.Equal(w.t, want, w.graphs["a"].Summary())
	})
}

func TestADoomedTransactionLearnsSoAndSendsNothing(t *testing.T) {
	scenario(t, "graph", 1, func(w *world) {
		w.found("a b c")
		w.change("a", smallGraph)
		writer, reader := w.tx("b", transaction.Serializable), w.tx("b", transaction.Serializable)
		writer.do("GET p; SET q v 7")
		before := reader.do("GET p")
		w.change("c", "SET p v 8")
		assert.Equal(w.t, "conflict", writer.do("GET r"))
		assert.ErrorIs(w.t, writer.commit(), graph.ErrConflict)
		w.Run(time.Second)
		assert.Equal(w.t, []int{0, 1}, []int{w.metric("b", "aborts_total"), w.metric("b", "doomed_total")})

		w.Partition(words("b"), words("a c"))
		w.Run(5 * time.Second)
		assert.Equal(w.t, before, reader.do("GET p"))
		assert.NoError(w.t, reader.Submit(expired).Wait(expired), "one that only reads needs nobody")
		cutOff := w.tx("b", transaction.Serializable)
		cutOff.do("SET p v 9")
		assert.ErrorIs(w.t, cutOff.commit(), graph.ErrUnavailable)
	})
}

func TestACommitThatIsGivenUpNeverLooksSafeToRetry(t *testing.T) {
	scenario(t, "graph", 1, func(w *world) {
		w.found("a b c")
		w.Delay("b", "a", 100*time.Millisecond)
		tx := w.tx("b", transaction.Serializable)
		tx.do("NODE x L")
		p := tx.submit()
		w.Run(10 * time.Millisecond)
		ctx, cancel := context.WithCancelCause(w.t.Context())
		cancel(graph.ErrConflict) // as an errgroup does
		require.ErrorIs(w.t, p.Wait(ctx), graph.ErrUnknown)
		require.NotErrorIs(w.t, p.Wait(ctx), graph.ErrConflict)
		w.Run(time.Second)
		assert.Equal(w.t, "x", w.query("c", "FIND L"))
	})
}

func TestVersionsAreKeptForAnOpenTransactionUntilItsTimeIsUp(t *testing.T) {
	bothOrders(t, "graph", 1, func(w *world) {
		w.StartAll("a", "b", "c")
		w.settle("")
		w.change("a", smallGraph)
		old := w.tx("c", transaction.Snapshot)
		for i := range 10 {
			w.change("a", fmt.Sprint("SET p v ", 10+i))
		}
		w.change("b", "DELETE q")
		w.Run(29 * time.Second)
		assert.Equal(w.t, []string{"p", "4"}, []string{old.do("FIND L v 1"), old.do("PATH p s")})
		assert.Equal(w.t, 13, w.metric("a", "old_versions"))
		w.Run(3 * time.Second)
		require.ErrorIs(w.t, old.Err(), graph.ErrConflict)
		assert.ErrorContains(w.t, old.commit(), "open for longer than the limit of 30s")
		for _, m := range w.Running() {
			assert.Zero(w.t, w.metric(m.Name(), "old_versions"))
		}
		delivered := w.metric("a", "deliveries_total")
		w.Run(time.Minute)
		assert.Equal(w.t, delivered, w.metric("a", "deliveries_total"), "an idle group orders nothing")
	})
}

func TestAHistoryThatOutgrowsItsBoundAbortsTheOldestTransactions(t *testing.T) {
	scenario(t, "graph", 1, func(w *world) {
		w.history = 4 << 10
		w.found("a b c")
		w.change("a", smallGraph)
		reader, writer := w.tx("b", transaction.Snapshot), w.tx("c", transaction.Snapshot)
		writer.do("SET q v 5")
		w.Delay("c", "a", 150*time.Millisecond)
		w.Delay("a", "c", 150*time.Millisecond)
		late := writer.submit()
		for i := range 40 {
			tx := w.tx("a", transaction.Snapshot)
			tx.do(fmt.Sprint("NODE n", i, " L"))
			tx.submit()
		}
		assert.ErrorIs(w.t, w.verdict(late), transaction.ErrTooOld)
		assert.ErrorIs(w.t, reader.Err(), transaction.ErrTooOld)
		w.sameGraphs()
	})
}

// The verdicts come from what was committed before the snapshot was taken.
func TestAJoinerReachesTheSameVerdictsOnTransactionsFromBeforeItJoined(t *testing.T) {
	scenario(t, "graph", 3, func(w *world) {
		held := &broadcastDelayer{}
		w.extra = func(name string) []stack.Layer {
			if name == "b" {
				return []stack.Layer{held}
			}
			return nil
		}
		w.found("a b c")
		w.change("a", smallGraph)
		loser, winner := w.tx("b", transaction.Snapshot), w.tx("b", transaction.Snapshot)
		loser.do("SET p v 5")
		winner.do("SET q v 5")
		lost, won := loser.submit(), winner.submit()
		w.Run(time.Millisecond)
		w.change("a", "SET p v 6")
		w.join("d", "a")
		w.settle("")
		require.NoError(w.t, held.port.Post(w.t.Context(), held.release))
		w.Member("b").Wake()
		require.ErrorIs(w.t, w.verdict(lost), transaction.ErrChanged)
		require.NoError(w.t, w.verdict(won))
		w.sameGraphs()
		assert.Equal(w.t, []int{1, 1}, []int{w.metric("d", "commits_total"), w.metric("d", "aborts_total")})
	})
}

// A broadcastDelayer is a layer that keeps broadcasts until it is told to release them.
type broadcastDelayer struct {
	port *stack.Port
	held []totalorder.Broadcast
}

func (*broadcastDelayer) Spec() stack.Spec { return stack.Spec{Name: "broadcast delayer", Local: true} }

func (h *broadcastDelayer) Attach(p *stack.Port) error {
	h.port = p
	stack.OnDown(p, func(b totalorder.Broadcast) { h.held = append(h.held, b) })
	return nil
}

func (h *broadcastDelayer) release() {
	for _, b := range h.held {
		stack.Down(h.port, b)
	}
}
