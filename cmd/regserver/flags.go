package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/quorum"
)

type flags struct {
	Mode      string       `enum:"${modes}" default:"${defaultMode}" placeholder:"MODE" help:"${modeHelp}"`
	Registers server.Count `placeholder:"N" help:"How many registers. Default: 1024, or the group's when joining."`
	server.Flags

	Refresh     *string        `group:"Flags of one mode" placeholder:"STRATEGY" help:"lazy: when a replica applies writes that no reader has called for: asap (the default), demand, every=1s, idle=100ms, or a bound such as versions=100. Join several with +; add wait to have readers wait for them."`
	Weight      server.Count   `group:"Flags of one mode" placeholder:"N" help:"quorum: this server's votes. Default: 1."`
	TotalWeight server.Count   `group:"Flags of one mode" placeholder:"N" help:"quorum: those of all servers. Default: --expect, or the group's when joining."`
	ReadWeight  server.Count   `group:"Flags of one mode" placeholder:"R" help:"quorum: the votes that a read needs. Default: a majority."`
	WriteWeight server.Count   `group:"Flags of one mode" placeholder:"W" help:"quorum: those that a write needs. Default: a majority."`
	MaxDelay    *time.Duration `group:"Flags of one mode" placeholder:"D" help:"preventive: the longest that a message should take. Default: 100ms."`
	Resolve     string         `group:"Flags of one mode" placeholder:"RULE" help:"optimistic: latest, earliest, priority, min, max, average or additive. Default: latest, or the group's when joining."`
	Priority    server.Count   `group:"Flags of one mode" placeholder:"N" help:"optimistic: this server's, for --resolve priority. The highest wins, and among equals the first by name."`

	// Check sets these from --refresh and --max-delay.
	strategy freshness.Config
	maxDelay time.Duration
}

// Check says what is wrong with the flags.
func (f *flags) Check() error {
	m := modeNamed(f.Mode)
	for _, flag := range f.givenModeFlags() {
		takesIt := func(m mode) bool { return slices.Contains(m.flags, flag) }
		if !takesIt(m) {
			return fmt.Errorf("--%s is for --mode %s, not %s", flag, oneOf(modeNames(takesIt)), m.name)
		}
	}
	if f.Registers > register.MaxSize {
		return fmt.Errorf("--registers must be from 1 to %d", register.MaxSize)
	}
	if f.Data != "" && !m.goesOnDisk() {
		return fmt.Errorf("--mode %s does not go with --data: %s; use %s",
			m.name, m.notOnDisk, oneOf(modeNames(mode.goesOnDisk)))
	}
	if err := f.Flags.Check(); err != nil {
		return err
	}
	if m.checkFlags == nil {
		return nil
	}
	return m.checkFlags(f)
}

// givenModeFlags returns the names of those flags that the user has given and that not every mode takes.
func (f *flags) givenModeFlags() []string {
	all := []struct {
		name  string
		given bool
	}{
		{"refresh", f.Refresh != nil},
		{"max-delay", f.MaxDelay != nil},
		{"weight", f.Weight != 0},
		{"total-weight", f.TotalWeight != 0},
		{"read-weight", f.ReadWeight != 0},
		{"write-weight", f.WriteWeight != 0},
		{"resolve", f.Resolve != ""},
		{"priority", f.Priority != 0},
	}
	var names []string
	for _, flag := range all {
		if flag.given {
			names = append(names, flag.name)
		}
	}
	return names
}

func (f *flags) checkRefresh() error {
	if f.Refresh == nil {
		f.strategy = freshness.Config{ASAP: true}
		return nil
	}
	strategy, err := parseStrategy(*f.Refresh)
	if err != nil {
		return fmt.Errorf("--refresh: %w", err)
	}
	f.strategy = strategy
	return nil
}

func (f *flags) checkMaxDelay() error {
	if f.MaxDelay == nil {
		return nil
	}
	if *f.MaxDelay <= 0 {
		return errors.New("--max-delay must be above zero")
	}
	f.maxDelay = *f.MaxDelay
	return nil
}

func (f *flags) checkResolve() error {
	if f.Resolve != "" && optimistic.Named(f.Resolve).Name == "" {
		return fmt.Errorf("--resolve must be latest, earliest, priority, min, max, average or additive, not %q",
			f.Resolve)
	}
	return nil
}

func (f *flags) checkWeights() error {
	if f.Command != "" { // a tool, such as keygen, does not vote
		return nil
	}
	weights := f.weights()
	if weights.Total == 0 && len(f.Join) == 0 {
		return errors.New("--mode quorum must know the votes of all servers before it founds a group; " +
			"give --expect or --total-weight")
	}
	return weights.Check()
}

func (f *flags) weights() quorum.Config {
	total := cmp.Or(f.TotalWeight, f.Expect, f.Replicas*max(f.Weight, 1))
	return quorum.Config{Weight: int(f.Weight), Total: int(total), Read: int(f.ReadWeight), Write: int(f.WriteWeight)}
}
