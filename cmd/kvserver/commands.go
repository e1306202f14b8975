package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/monitor"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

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

// A shape is how a command's arguments make operations.
type shape struct {
	kind kv.Kind
	args int // of each
	many bool
}

var shapes = [...]shape{
	get: {kv.OpGet, 1, false}, set: {kv.OpSet, 2, false}, cas: {kv.OpCAS, 3, false},
	del: {kv.OpDel, 1, true}, exists: {kv.OpExists, 1, true}, mget: {kv.OpGet, 1, true}, mset: {kv.OpSet, 2, true},
	placement: {},
}

// parse returns the verb of a command, or false if it is none of these.
func parse(words []console.Word) (verb, bool, error) {
	i := 0
	for i < len(commands) && !words[0].Is(commands[i].Verbs[0]) {
		i++
	}
	if i == len(commands) {
		return 0, false, nil
	}
	v, s, args := verb(i), shapes[i], words[1:]
	switch {
	case v == set && len(args) > 2:
		return v, true, errors.New("syntax: SET takes a key and a value, and no options such as EX or NX; a value with blanks goes in quotes")
	case len(args) != s.args && (!s.many || len(args) == 0 || len(args)%s.args != 0):
		return v, true, fmt.Errorf("syntax: wrong number of arguments; use %s %s, with quotes round one that begins with #", commands[i].Verbs[0], commands[i].Args)
	}
	for i, arg := range args { // first, so that no part of a wrong command is done
		if i%s.args == 0 && len(arg) > kv.MaxKey {
			return v, true, fmt.Errorf("limit: a key has at most %d bytes, and this one has %d", kv.MaxKey, len(arg))
		} else if len(arg) > kv.MaxValue {
			return v, true, fmt.Errorf("limit: a value has at most %d bytes, and this one has %d", kv.MaxValue, len(arg))
		}
	}
	return v, true, nil
}

type service struct{ store *kv.Store }

func (s service) NewBatch() server.Batch { return &batch{store: s.store} }

func (s service) Contents() server.Contents {
	sum := s.store.Summary()
	return server.Contents{Mode: "eventual", Applied: sum.Changes, Digest: sum.Digest, Extra: fmt.Sprintf(
		"partitions=%d keys=%d underreplicated=%d tombstones=%d", sum.Partitions, sum.Keys, sum.Underreplicated, sum.Tombstones)}
}

func (s service) Partitions() (all []monitor.Partition) {
	placement := s.store.Placement()
	for _, p := range placement.Partitions {
		cell := monitor.Partition{Holders: describe(p.Holders), Health: health(p.Holders, placement.Redundancy)}
		cell.Mine = slices.ContainsFunc(p.Holders, func(h kv.Holder) bool { return h.Name == placement.Self })
		all = append(all, cell)
	}
	return all
}

const ready = "ready"

func describe(holders []kv.Holder) (all []string) {
	for _, h := range holders {
		if h.State != ready {
			h.Name += " (" + h.State + ")"
		}
		all = append(all, h.Name)
	}
	return all
}

func health(holders []kv.Holder, redundancy int) string {
	switch {
	case slices.ContainsFunc(holders, func(h kv.Holder) bool { return h.State != ready }):
		return "moving"
	case len(holders) < redundancy:
		return "short"
	}
	return "well"
}
