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
	after  int // so many of the batch's operations
	index  int
	within layers.Staleness
	cost   bool
}

func (b *batch) addBounded(words []console.Word) error {
	if len(words) < 4 || !words[2].Is("WITHIN") {
		return errors.New("syntax: a register, WITHIN and a bound must follow, as in LER 3 WITHIN versions=10 age=200ms delta=5")
	}
	index, err := parseIndex(words[1])
	if err != nil {
		return err
	}
	r := boundedRead{after: len(b.ops), index: index, cost: words[0].Is("COST")}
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
	if r := reads[0]; r.cost {
		cost, err := b.regs.RefreshCost(ctx, r.within, r.index)
		reply(register.OpRead, register.Result{Value: int64(cost), Err: err}, out)
		return reads[1:]
	}
	// They are one call, since calls might overtake each other.
	var indexes []int
	within := reads[0].within
	for _, r := range reads {
		if r.cost || r.after != reads[0].after || !sameBounds(r.within, within) {
			break
		}
		indexes = append(indexes, r.index)
	}
	if within.Elements != nil && *within.Elements > 0 { // each allows its one register to be stale
		within.Elements = new(len(indexes))
	}
	for _, r := range b.regs.SubmitWithin(ctx, within, indexes...).Wait(ctx) {
		reply(register.OpRead, r, out)
	}
	return reads[len(indexes):]
}

func sameBounds(a, b layers.Staleness) bool {
	return same(a.Versions, b.Versions) && same(a.Age, b.Age) && same(a.Delta, b.Delta) && same(a.Elements, b.Elements)
}

func same[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }

// addBound takes in a word such as versions=10.
func addBound(s *layers.Staleness, word string) error {
	name, value, _ := strings.Cut(strings.ToLower(word), "=")
	was := *s
	n, err := console.Word(value).Int()
	count := int(min(n, freshness.MaxPending))
	switch name {
	case "versions":
		s.Versions = &count
	case "elements":
		s.Elements = &count
	case "delta":
		s.Delta = new(uint64(n))
	case "age":
		s.Age = new(time.Duration)
		*s.Age, err = time.ParseDuration(value)
		n = int64(*s.Age)
	default:
		err = errors.ErrUnsupported
	}
	switch {
	case err != nil || n < 0:
		return fmt.Errorf("%s is no bound; use versions=N, elements=N, delta=N or age=200ms, none below zero", console.Word(word).Quoted())
	case was.Versions != nil && name == "versions", was.Elements != nil && name == "elements", was.Delta != nil && name == "delta", was.Age != nil && name == "age":
		return fmt.Errorf("%s is given twice", name)
	}
	return nil
}

// parseStrategy reads --refresh.
func parseStrategy(text string) (c freshness.Config, err error) {
	demand := false
	for _, word := range strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return r == '+' || r == ',' || r == ' ' }) {
		name, value, given := strings.Cut(word, "=")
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
		case !given || name == "idle" || name == "every":
			return c, fmt.Errorf("%q is no strategy; use demand, asap, every=1s, idle=100ms or a bound such as versions=100", word)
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
