package main

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

// A verb is an index into commands and shapes.
type verb uint8

const (
	get verb = iota
	set
	del
	exists
	mget
	mset
	cas
	placement
)

var commands = []server.Command{
	get:       {Verbs: []string{"GET"}, Args: "key", Does: "its value, or (nil)"},
	set:       {Verbs: []string{"SET"}, Args: "key value", Does: `set it; write "two words" in quotes`},
	del:       {Verbs: []string{"DEL"}, Args: "key ...", Does: "delete them, and count those that were there"},
	exists:    {Verbs: []string{"EXISTS"}, Args: "key ...", Does: "count those that are there"},
	mget:      {Verbs: []string{"MGET"}, Args: "key ...", Does: "their values"},
	mset:      {Verbs: []string{"MSET"}, Args: "key value ...", Does: "set each, though not at one instant"},
	cas:       {Verbs: []string{"CAS"}, Args: "key old new", Does: "set it to new if it holds old; 1 if so, or 0"},
	placement: {Verbs: []string{"PLACEMENT"}, Does: "the servers and partitions, in JSON"},
}

// A shape says how a command's arguments become operations.
type shape struct {
	kind      kv.Kind
	argsPerOp int  // the first of them is the key
	repeats   bool // the command takes one operation or more, and not exactly one
}

var shapes = [...]shape{
	get:       {kind: kv.OpGet, argsPerOp: 1},
	set:       {kind: kv.OpSet, argsPerOp: 2},
	del:       {kind: kv.OpDel, argsPerOp: 1, repeats: true},
	exists:    {kind: kv.OpExists, argsPerOp: 1, repeats: true},
	mget:      {kind: kv.OpGet, argsPerOp: 1, repeats: true},
	mset:      {kind: kv.OpSet, argsPerOp: 2, repeats: true},
	cas:       {kind: kv.OpCAS, argsPerOp: 3},
	placement: {},
}

// accepts reports whether a command of this shape may have so many arguments.
func (s shape) accepts(args int) bool {
	if s.repeats {
		return args > 0 && args%s.argsPerOp == 0
	}
	return args == s.argsPerOp
}

func verbOf(word console.Word) (_ verb, known bool) {
	for i := range commands {
		if word.Is(commands[i].Verbs[0]) {
			return verb(i), true
		}
	}
	return 0, false
}

// check says what is wrong with a command's arguments. It looks at all of them before any operation is
// made, so that no part of a wrong command is done.
func (v verb) check(args []console.Word) error {
	if v == set && len(args) > 2 {
		return errors.New("syntax: SET takes a key and a value, and no options such as EX or NX; " +
			"a value with blanks goes in quotes")
	}
	s := shapes[v]
	if !s.accepts(len(args)) {
		return fmt.Errorf("syntax: wrong number of arguments; use %s %s, with quotes round one that begins with #",
			commands[v].Verbs[0], commands[v].Args)
	}
	for i, arg := range args {
		isKey := i%s.argsPerOp == 0
		if isKey && len(arg) > kv.MaxKey {
			return fmt.Errorf("limit: a key has at most %d bytes, and this one has %d", kv.MaxKey, len(arg))
		}
		if len(arg) > kv.MaxValue {
			return fmt.Errorf("limit: a value has at most %d bytes, and this one has %d", kv.MaxValue, len(arg))
		}
	}
	return nil
}
