package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/quorum"
)

type flags struct {
	Mode      string       `enum:"atomic,besteffort,primary,lazy,quorum,preventive,optimistic" default:"atomic" placeholder:"MODE" help:"atomic, the default: every read sees every finished write. besteffort: reads are local and may lag. Or primary, lazy, quorum, preventive, optimistic."`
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

	strategy freshness.Config
	maxDelay time.Duration
}

// inMemoryBecause says why the mode does not go with --data.
func (f *flags) inMemoryBecause() string {
	return map[string]string{
		"lazy":       "its replicas hold writes back, which a stored snapshot would lack",
		"preventive": "its order comes from the clocks, and not from a stored log",
		"quorum":     "it has no log to store, and a server that restarts copies the registers from the others",
		"optimistic": "it has no log to store, and a server that restarts copies the registers from the others",
	}[f.Mode]
}

func (f *flags) weights() quorum.Config {
	total := cmp.Or(f.TotalWeight, f.Expect, f.Replicas*max(f.Weight, 1))
	return quorum.Config{Weight: int(f.Weight), Total: int(total), Read: int(f.ReadWeight), Write: int(f.WriteWeight)}
}

// Check says what is wrong with the flags.
func (f *flags) Check() error {
	for _, flag := range []struct {
		name, mode string
		given      bool
	}{
		{"refresh", "lazy", f.Refresh != nil}, {"max-delay", "preventive", f.MaxDelay != nil},
		{"weight", "quorum", f.Weight != 0}, {"total-weight", "quorum", f.TotalWeight != 0},
		{"read-weight", "quorum", f.ReadWeight != 0}, {"write-weight", "quorum", f.WriteWeight != 0},
		{"resolve", "optimistic", f.Resolve != ""}, {"priority", "optimistic", f.Priority != 0},
	} {
		if flag.given && f.Mode != flag.mode {
			return fmt.Errorf("--%s is for --mode %s, not %s", flag.name, flag.mode, f.Mode)
		}
	}
	switch {
	case f.Registers > register.MaxSize:
		return fmt.Errorf("--registers must be from 1 to %d", register.MaxSize)
	case f.Data != "" && f.inMemoryBecause() != "":
		return fmt.Errorf("--mode %s does not go with --data: %s; use atomic, besteffort or primary", f.Mode, f.inMemoryBecause())
	}
	return cmp.Or(f.Flags.Check(), f.checkMode())
}

func (f *flags) checkMode() (err error) {
	f.strategy.ASAP = true
	switch {
	case f.Refresh != nil:
		if f.strategy, err = parseStrategy(*f.Refresh); err != nil {
			return fmt.Errorf("--refresh: %w", err)
		}
	case f.MaxDelay != nil:
		if f.maxDelay = *f.MaxDelay; f.maxDelay <= 0 {
			return errors.New("--max-delay must be above zero")
		}
	case f.Resolve != "" && optimistic.Named(f.Resolve).Name == "":
		return fmt.Errorf("--resolve must be latest, earliest, priority, min, max, average or additive, not %q", f.Resolve)
	case f.Mode != "quorum" || f.Command != "":
	case f.weights().Total == 0 && len(f.Join) == 0:
		return errors.New("--mode quorum must know the votes of all servers before it founds a group; give --expect or --total-weight")
	default:
		return f.weights().Check()
	}
	return nil
}
