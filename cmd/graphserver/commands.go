package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/transaction"
)

type verb int

const (
	verbNode verb = iota
	verbEdge
	verbSet
	verbDelete
	verbGet
	verbOut
	verbIn
	verbFind
	verbPath
	verbBegin
	verbCommit
	verbAbort
)

func (v verb) writes() bool { return v <= verbDelete }

var commands = []server.Command{
	verbNode:   {Verbs: []string{"NODE"}, Args: "id Label [{json}]", Does: "create a node; A:B gives it two labels"},
	verbEdge:   {Verbs: []string{"EDGE"}, Args: "id from TYPE to [{json}]", Does: "create an edge"},
	verbSet:    {Verbs: []string{"SET"}, Args: "id property json-value", Does: "set a property; null removes it"},
	verbDelete: {Verbs: []string{"DELETE"}, Args: "id", Does: "delete an edge, or a node and its edges"},
	verbGet:    {Verbs: []string{"GET"}, Args: "id", Does: "a node or an edge, or null"},
	verbOut:    {Verbs: []string{"OUT"}, Args: "id [TYPE]", Does: "the nodes that its edges lead to"},
	verbIn:     {Verbs: []string{"IN"}, Args: "id [TYPE]", Does: "the nodes whose edges lead to it"},
	verbFind:   {Verbs: []string{"FIND"}, Args: "Label [property json-value]", Does: "the nodes that match"},
	verbPath:   {Verbs: []string{"PATH"}, Args: "from to", Does: "a shortest directed path, or null"},
	verbBegin:  {Verbs: []string{"BEGIN"}, Args: "[serializable|snapshot|cursor] [STRICT]", Does: "start a transaction; a strict one commits only if nothing in it has failed"},
	verbCommit: {Verbs: []string{"COMMIT"}, Does: "commit it"},
	verbAbort:  {Verbs: []string{"ABORT", "ROLLBACK"}, Does: "drop it"},
}

func verbOf(word console.Word) (v verb, known bool) {
	i := slices.IndexFunc(commands, func(c server.Command) bool { return slices.ContainsFunc(c.Verbs, word.Is) })
	return verb(i), i >= 0
}

// arity has the numbers of arguments that each verb takes.
var arity = [...][]int{
	verbNode: {2, 3}, verbEdge: {4, 5}, verbSet: {3}, verbDelete: {1}, verbGet: {1}, verbOut: {1, 2}, verbIn: {1, 2},
	verbFind: {1, 3}, verbPath: {2}, verbBegin: {0, 1, 2}, verbCommit: {0}, verbAbort: {0},
}

// A command is a line that has been understood.
type command struct {
	verb
	names  [2]string
	value  graph.Value
	item   graph.Item
	level  transaction.Level
	strict bool
	wrong  error // of a BEGIN, which is then answered in its turn
}

func parse(v verb, args []console.Word) (command, error) {
	c, p := command{verb: v}, parser{args: args}
	usage := func() error {
		return fmt.Errorf("syntax: wrong arguments; use %s", strings.TrimSpace(commands[v].Verbs[0]+" "+commands[v].Args))
	}
	if !slices.Contains(arity[v], len(args)) {
		return c, usage()
	}
	switch v {
	case verbNode:
		c.item = graph.Item{ID: p.name(), Labels: p.labels(), Props: p.props()}
	case verbEdge:
		c.item = graph.Item{ID: p.name(), From: p.name(), Type: p.name(), To: p.name(), Props: p.props()}
	case verbBegin:
		if c.strict = len(args) > 0 && args[len(args)-1].Is("STRICT"); c.strict {
			args = args[:len(args)-1]
		}
		for len(args) > 1 || len(args) > 0 && !args[0].Is(strings.ToUpper(c.level.String())) {
			if c.level++; c.level > transaction.Cursor {
				return c, usage()
			}
		}
	default:
		c.names, c.value = [2]string{p.name(), p.name()}, p.value()
	}
	return c, p.err
}

// A parser takes arguments in turn, and gives zeros once there are none or one is wrong.
type parser struct {
	args []console.Word
	err  error
}

func (p *parser) next() (word string, ok bool) {
	if len(p.args) == 0 || p.err != nil {
		return "", false
	}
	word, p.args = string(p.args[0]), p.args[1:]
	return word, true
}

// name reads a plain word, or a JSON string.
func (p *parser) name() string {
	word, ok := p.next()
	if strings.HasPrefix(word, `"`) {
		var v graph.Value
		v, p.err = graph.ParseValue(word)
		word, _ = v.Text()
	} else if strings.HasPrefix(word, "{") || strings.HasPrefix(word, "[") {
		p.err = fmt.Errorf("syntax: %.40q stands where a name should; if it is one, put it in double quotes", word)
	}
	if ok && word == "" && p.err == nil {
		p.err = fmt.Errorf("%w: a name cannot be empty", graph.ErrSyntax)
	}
	return word
}

// labels reads A:B, a JSON string, or a JSON array of strings.
func (p *parser) labels() (labels []string) {
	switch word := p.args[0]; {
	case p.err != nil:
		return nil
	case len(word) > 0 && word[0] == '"':
		return []string{p.name()}
	case len(word) > 0 && word[0] == '[':
		if v := p.value(); p.err == nil && json.Unmarshal([]byte(v.String()), &labels) != nil {
			p.err = fmt.Errorf("syntax: %s is not an array of labels", word.Quoted())
		}
		return labels
	}
	return strings.Split(strings.TrimPrefix(p.name(), ":"), ":")
}

func (p *parser) value() (v graph.Value) {
	if word, ok := p.next(); ok {
		if v, p.err = graph.ParseValue(word); p.err != nil {
			p.err = fmt.Errorf("%w; text needs double quotes", p.err)
		}
	}
	return v
}

func (p *parser) props() (props graph.Props) {
	if word, ok := p.next(); ok {
		props, p.err = graph.ParseProps(word)
	}
	return props
}
