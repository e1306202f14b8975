package simulated

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
)

// A graphOp is a command of graphserver's, whose values are whole numbers and whose nodes
// are created with the property v.
type graphOp []string

func (op graphOp) arg(i int) string {
	if i < len(op) {
		return op[i]
	}
	return ""
}

func (op graphOp) value() graph.Value {
	n, err := strconv.ParseInt(op.arg(3), 10, 64)
	if err != nil {
		return graph.Value{}
	}
	return graph.Int(n)
}

func (op graphOp) writes() bool { return slices.Contains(words("NODE EDGE SET DELETE"), op[0]) }

func (op graphOp) item() graph.Item {
	if op[0] == "EDGE" {
		return graph.Item{ID: op[1], From: op[2], Type: op[3], To: op[4], Props: graph.Props{}}
	}
	it := graph.Item{ID: op[1], Labels: strings.Split(op[2], ":"), Props: graph.Props{}}
	if v := op.value(); v != (graph.Value{}) {
		it.Props["v"] = v
	}
	return it
}

func showItem(it *graph.Item) string {
	text, _ := json.Marshal(it) // it has been checked
	return string(text)
}

func codeOf(err error) string {
	if err == nil {
		return "OK"
	}
	code, _, _ := strings.Cut(err.Error(), ":")
	return code
}

// on runs the command in a transaction, and returns the answer or the error's code. The answer to
// PATH is the number of nodes, since any shortest path will do.
func (op graphOp) on(tx *graph.Tx) string {
	ctx := context.Background()
	var ids []string
	var err error
	switch op[0] {
	case "NODE", "EDGE":
		return codeOf(tx.Create(op.item()))
	case "SET":
		return codeOf(tx.Set(op[1], op[2], op.value()))
	case "DELETE":
		return codeOf(tx.Delete(op[1]))
	case "GET":
		var it *graph.Item
		it, err = tx.Get(ctx, op[1])
		if err == nil {
			return showItem(it)
		}
	case "OUT":
		ids, err = tx.Out(ctx, op[1], op.arg(2))
	case "IN":
		ids, err = tx.In(ctx, op[1], op.arg(2))
	case "FIND":
		if len(op) == 2 {
			ids, err = tx.Find(ctx, op[1])
		} else {
			ids, err = tx.FindBy(ctx, op[1], op[2], op.value())
		}
	case "PATH":
		ids, err = tx.Path(ctx, op[1], op[2])
		if err == nil {
			return checkPath(tx, op, ids)
		}
	}
	if err != nil {
		return codeOf(err)
	}
	return strings.Join(ids, " ")
}

func checkPath(tx *graph.Tx, op graphOp, path []string) string {
	if n := len(path); n > 0 && (path[0] != op[1] || path[n-1] != op[2]) {
		return fmt.Sprint("other ends: ", path)
	}
	for i := 1; i < len(path); i++ {
		next, err := tx.Out(context.Background(), path[i-1], "")
		if errors.Is(err, graph.ErrConflict) {
			return codeOf(err)
		}
		if !slices.Contains(next, path[i]) {
			return fmt.Sprint("no path: ", path)
		}
	}
	return strconv.Itoa(len(path))
}

// A plainGraph is the model: no versions, and no indexes.
type plainGraph map[string]*graph.Item

func (g plainGraph) isNode(id string) bool { return g[id] != nil && !g[id].IsEdge() }

func (g plainGraph) collect(match func(*graph.Item) (string, bool)) (ids []string) {
	for _, it := range g {
		if id, ok := match(it); ok {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (g plainGraph) out(id, typ string) []string {
	return g.collect(func(it *graph.Item) (string, bool) {
		return it.To, it.From == id && (typ == "" || it.Type == typ)
	})
}

// do runs the command on the model, and returns what graphOp.on should.
func (g plainGraph) do(op graphOp) string {
	old := g[op[1]]
	switch op[0] {
	case "NODE", "EDGE":
		it := op.item()
		lacksAnEnd := it.IsEdge() && (!g.isNode(it.From) || !g.isNode(it.To))
		if old != nil || lacksAnEnd {
			return "range"
		}
		g[it.ID] = &it
	case "SET":
		if old == nil {
			return "range"
		}
		it := *old
		it.Props = maps.Clone(old.Props)
		it.Props[op[2]] = op.value()
		g[op[1]] = &it
	case "DELETE":
		if old == nil {
			return "range"
		}
		maps.DeleteFunc(g, func(id string, it *graph.Item) bool {
			return id == op[1] || it.From == op[1] || it.To == op[1]
		})
	case "GET":
		return showItem(old)
	case "OUT":
		return strings.Join(g.out(op[1], op.arg(2)), " ")
	case "IN":
		return strings.Join(g.collect(func(it *graph.Item) (string, bool) {
			return it.From, it.To == op[1] && (op.arg(2) == "" || it.Type == op[2])
		}), " ")
	case "FIND":
		return strings.Join(g.collect(func(it *graph.Item) (string, bool) {
			return it.ID, slices.Contains(it.Labels, op[1]) && (len(op) == 2 || it.Props[op[2]] == op.value())
		}), " ")
	case "PATH":
		return strconv.Itoa(g.distance(op[1], op[2]))
	}
	return "OK"
}

// distance counts the nodes on a shortest path.
func (g plainGraph) distance(from, to string) int {
	reached := map[string]int{}
	if g.isNode(from) {
		reached[from] = 1
	}
	for queue := slices.Collect(maps.Keys(reached)); len(queue) > 0; queue = queue[1:] {
		for _, next := range g.out(queue[0], "") {
			if reached[next] == 0 {
				reached[next] = reached[queue[0]] + 1
				queue = append(queue, next)
			}
		}
	}
	return reached[to]
}
