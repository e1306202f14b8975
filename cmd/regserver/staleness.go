package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
)

// A boundedRead is a LER or a COST with WITHIN.
type boundedRead struct {
	opsBefore int // how many of the batch's operations came before it
	index     int
	within    layers.Staleness
	cost      bool // it is a COST
}

func isBoundedRead(words []console.Word) bool {
	hasWithin := len(words) > 2 && words[2].Is("WITHIN")
	return costWithin.HasVerb(words[0]) || hasWithin && readWithin.HasVerb(words[0])
}

func (b *batch) addBounded(words []console.Word) error {
	if len(words) < 4 || !words[2].Is("WITHIN") {
		return errors.New("syntax: a register, WITHIN and a bound must follow, " +
			"as in LER 3 WITHIN versions=10 age=200ms delta=5")
	}
	index, err := parseIndex(words[1])
	if err != nil {
		return err
	}
	r := boundedRead{opsBefore: len(b.ops), index: index, cost: costWithin.HasVerb(words[0])}
	for _, word := range words[3:] {
		if err := addBound(&r.within, string(word)); err != nil {
			return fmt.Errorf("syntax: %w", err)
		}
	}
	b.bounded = append(b.bounded, r)
	return nil
}

// runBounded answers the first reads, as many as can go together, and returns the rest.
func (b *batch) runBounded(ctx context.Context, reads []boundedRead, out *console.Replies) []boundedRead {
	first := reads[0]
	if first.cost {
		cost, err := b.regs.RefreshCost(ctx, first.within, first.index)
		reply(register.OpRead, register.Result{Value: int64(cost), Err: err}, out)
		return reads[1:]
	}
	// Neighbouring reads with the same bounds are one call, since calls might overtake each other.
	var indexes []int
	for _, r := range reads {
		if r.cost || r.opsBefore != first.opsBefore || !sameBounds(r.within, first.within) {
			break
		}
		indexes = append(indexes, r.index)
	}
	within := first.within
	if within.Elements != nil && *within.Elements > 0 { // each read allows its one register to be stale
		within.Elements = new(len(indexes))
	}
	results := b.regs.SubmitWithin(ctx, within, indexes...).Wait(ctx)
	for _, result := range results {
		reply(register.OpRead, result, out)
	}
	return reads[len(indexes):]
}

func sameBounds(a, b layers.Staleness) bool {
	sameCounts := sameBound(a.Versions, b.Versions) && sameBound(a.Elements, b.Elements)
	return sameCounts && sameBound(a.Age, b.Age) && sameBound(a.Delta, b.Delta)
}

func sameBound[T comparable](a, b *T) bool {
	if a == nil || b == nil {
		return a == b
	}
	return *a == *b
}

// addBound adds to s the bound in a word such as versions=10.
func addBound(s *layers.Staleness, word string) error {
	name, value, _ := strings.Cut(strings.ToLower(word), "=")
	n, err := parseAmount(name, value)
	if err != nil || n < 0 {
		return fmt.Errorf("%s is no bound; use versions=N, elements=N, delta=N or age=200ms, none below zero",
			console.Word(word).Quoted())
	}
	switch name {
	case "versions":
		return setOnce(&s.Versions, int(min(n, freshness.MaxPending)), name)
	case "elements":
		return setOnce(&s.Elements, int(min(n, freshness.MaxPending)), name)
	case "delta":
		return setOnce(&s.Delta, uint64(n), name)
	default:
		return setOnce(&s.Age, time.Duration(n), name)
	}
}

// parseAmount reads the value of the bound with that name. An age is in nanoseconds.
func parseAmount(name, value string) (int64, error) {
	switch name {
	case "versions", "elements", "delta":
		return console.Word(value).Int()
	case "age":
		age, err := time.ParseDuration(value)
		return int64(age), err
	}
	return 0, errors.ErrUnsupported
}

func setOnce[T any](bound **T, value T, name string) error {
	if *bound != nil {
		return fmt.Errorf("%s is given twice", name)
	}
	*bound = &value
	return nil
}

// parseStrategy reads --refresh.
func parseStrategy(text string) (c freshness.Config, err error) {
	demand := false
	isSeparator := func(r rune) bool { return strings.ContainsRune("+, ", r) }
	for _, word := range strings.FieldsFunc(strings.ToLower(text), isSeparator) {
		name, value, hasValue := strings.Cut(word, "=")
		period, _ := time.ParseDuration(value)
		switch {
		case word == "demand":
			demand = true
		case word == "asap":
			c.ASAP = true
		case word == "wait":
			c.Wait = true
		case word == "idle":
			c.Idle = 100 * time.Millisecond
		case name == "idle" && period > 0:
			c.Idle = period
		case name == "every" && period > 0:
			c.Every = period
		case !hasValue || name == "idle" || name == "every":
			return c, fmt.Errorf("%q is no strategy; "+
				"use demand, asap, every=1s, idle=100ms or a bound such as versions=100", word)
		default:
			if err := addBound(&c.Keep, word); err != nil {
				return c, err
			}
		}
	}
	switch {
	case c.Wait && (demand || c == freshness.Config{Wait: true}):
		return c, errors.New("wait needs a strategy other than demand, as in every=1s+wait")
	case !demand && c == freshness.Config{}:
		return c, errors.New("it is empty")
	}
	return c, nil
}
