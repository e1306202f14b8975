package main

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

// These are the commands, as HELP shows them. Each mode lists those that it honours.
var (
	read  = server.Command{Verbs: []string{"LER", "READ"}, Args: "x", Does: "the value of register x"}
	write = server.Command{Verbs: []string{"ESCREVER", "WRITE"}, Args: "x y", Does: "set register x to y"}
	add   = server.Command{Verbs: []string{"ADD"}, Args: "x n", Does: "add n to register x, and show the sum"}
	cas   = server.Command{Verbs: []string{"CAS"}, Args: "x old new", Does: "set register x to new if it holds old"}

	readWithin = server.Command{
		Verbs: read.Verbs,
		Args:  "x WITHIN bound ...",
		Does:  "the same, at most so stale: versions=10 age=200ms delta=5",
	}
	costWithin = server.Command{
		Verbs: []string{"COST"},
		Args:  "x WITHIN bound ...",
		Does:  "how many writes this replica would first apply for that",
	}
)

// An operation is a command that becomes one [register.Op].
type operation struct {
	command server.Command
	kind    register.Kind
	numbers int // how many follow the register's index
}

var operations = []operation{
	{command: read, kind: register.OpRead, numbers: 0},
	{command: write, kind: register.OpWrite, numbers: 1},
	{command: add, kind: register.OpAdd, numbers: 1},
	{command: cas, kind: register.OpCAS, numbers: 2},
}

func findOperation(verb console.Word) (_ *operation, known bool) {
	for i := range operations {
		if operations[i].command.HasVerb(verb) {
			return &operations[i], true
		}
	}
	return nil, false
}

// parse reads a command whose first word is one of the operation's verbs.
func (o *operation) parse(words []console.Word) (register.Op, error) {
	args := words[1:]
	if len(args) != 1+o.numbers {
		verbs := o.command.Verbs
		typed := verbs[slices.IndexFunc(verbs, words[0].Is)]
		return register.Op{}, fmt.Errorf("syntax: wrong number of arguments; use %s %s", typed, o.command.Args)
	}
	index, err := parseIndex(args[0])
	if err != nil {
		return register.Op{}, err
	}
	var numbers [2]int64
	for i, arg := range args[1:] {
		numbers[i], err = arg.Int()
		if err != nil {
			return register.Op{}, err
		}
	}
	if o.kind == register.OpCAS {
		return register.Op{Kind: o.kind, Index: index, Old: numbers[0], Value: numbers[1]}, nil
	}
	return register.Op{Kind: o.kind, Index: index, Value: numbers[0]}, nil
}

func parseIndex(word console.Word) (int, error) {
	n, err := word.Int()
	if err == nil && int64(int(n)) != n { // on a 32-bit machine
		err = fmt.Errorf("range: there is no register %d", n)
	}
	return int(n), err
}
