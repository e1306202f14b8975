package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/transaction"
)

// A verb is an index into commands and arity.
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

func (v verb) writes() bool {
	switch v {
	case verbNode, verbEdge, verbSet, verbDelete:
		return true
	default:
		return false
	}
}

func (v verb) endsTransaction() bool { return v == verbCommit || v == verbAbort }

func (v verb) wrongArguments() error {
	return fmt.Errorf("syntax: wrong arguments; use %s", commands[v].Usage())
}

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
	verbBegin: {
		Verbs: []string{"BEGIN"},
		Args:  "[serializable|snapshot|cursor] [STRICT]",
		Does:  "start a transaction; a strict one commits only if nothing in it has failed",
	},
	verbCommit: {Verbs: []string{"COMMIT"}, Does: "commit it"},
	verbAbort:  {Verbs: []string{"ABORT", "ROLLBACK"}, Does: "drop it"},
}

func verbOf(word console.Word) (v verb, known bool) {
	i := slices.IndexFunc(commands, func(c server.Command) bool { return c.HasVerb(word) })
	return verb(i), i >= 0
}

// arity has the numbers of arguments that each verb takes.
var arity = [...][]int{
	verbNode:   {2, 3},
	verbEdge:   {4, 5},
	verbSet:    {3},
	verbDelete: {1},
	verbGet:    {1},
	verbOut:    {1, 2},
	verbIn:     {1, 2},
	verbFind:   {1, 3},
	verbPath:   {2},
	verbBegin:  {0, 1, 2},
	verbCommit: {0},
	verbAbort:  {0},
}

// A command is a line that has been parsed.
type command struct {
	verb

	item graph.Item // of NODE and EDGE
	// The other reads and writes take up to two names and then a value.
	names [2]string
	value graph.Value

	// These belong to BEGIN. One that is malformed is kept, with parseErr, and answered in its turn.
	level    transaction.Level
	strict   bool
	parseErr error
}

func parse(v verb, args []console.Word) (command, error) {
	c := command{verb: v}
	if !slices.Contains(arity[v], len(args)) {
		return c, v.wrongArguments()
	}
	p := parser{args: args}
	switch v {
	case verbBegin:
		return parseBegin(args)
	case verbNode:
		c.item = graph.Item{ID: p.name(), Labels: p.labels(), Props: p.props()}
	case verbEdge:
		c.item = graph.Item{ID: p.name(), From: p.name(), Type: p.name(), To: p.name(), Props: p.props()}
	default:
		c.names = [2]string{p.name(), p.name()}
		c.value = p.value()
	}
	return c, p.err
}

var levels = []transaction.Level{transaction.Serializable, transaction.Snapshot, transaction.Cursor}

func parseBegin(args []console.Word) (command, error) {
	c := command{verb: verbBegin, level: transaction.Serializable}
	if len(args) > 0 && args[len(args)-1].Is("STRICT") {
		c.strict = true
		args = args[:len(args)-1]
	}
	if len(args) == 0 {
		return c, nil
	}
	for _, level := range levels {
		if len(args) == 1 && args[0].Is(strings.ToUpper(level.String())) {
			c.level = level
			return c, nil
		}
	}
	return c, verbBegin.wrongArguments()
}

// A parser takes arguments in turn, and returns zero values once none is left or one has been wrong.
type parser struct {
	args []console.Word
	err  error
}

func (p *parser) next() (word string, ok bool) {
	if len(p.args) == 0 || p.err != nil {
		return "", false
	}
	word = string(p.args[0])
	p.args = p.args[1:]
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
	word := p.args[0]
	switch {
	case p.err != nil:
		return nil
	case len(word) > 0 && word[0] == '"':
		return []string{p.name()}
	case len(word) > 0 && word[0] == '[':
		v := p.value()
		if p.err != nil {
			return nil
		}
		if err := json.Unmarshal([]byte(v.String()), &labels); err != nil {
			p.err = fmt.Errorf("syntax: %s is not an array of labels", word.Quoted())
		}
		return labels
	}
	return strings.Split(strings.TrimPrefix(p.name(), ":"), ":")
}

func (p *parser) value() (v graph.Value) {
	if word, ok := p.next(); ok {
		v, p.err = graph.ParseValue(word)
		if p.err != nil {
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

// do carries out a read or a write in tx. It returns the answer to a read as JSON, and nil for a write.
func (c *command) do(ctx context.Context, tx *graph.Tx) ([]byte, error) {
	var ids []string
	var err error
	first, second := c.names[0], c.names[1]
	switch c.verb {
	case verbNode, verbEdge:
		return nil, tx.Create(c.item)
	case verbSet:
		return nil, tx.Set(first, second, c.value)
	case verbDelete:
		return nil, tx.Delete(first)
	case verbGet:
		it, err := tx.Get(ctx, first)
		if it == nil {
			return []byte("null"), err
		}
		return it.MarshalJSON()
	case verbOut:
		ids, err = tx.Out(ctx, first, second)
	case verbIn:
		ids, err = tx.In(ctx, first, second)
	case verbFind:
		if second == "" {
			ids, err = tx.Find(ctx, first)
		} else {
			ids, err = tx.FindBy(ctx, first, second, c.value)
		}
	default: // verbPath
		ids, err = tx.Path(ctx, first, second)
		if ids == nil {
			return []byte("null"), err
		}
	}
	return jsontext.AppendStrings(nil, ids), err
}
