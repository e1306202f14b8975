//go:build linux

// Bench measures Pilha beside its peers, on loopback. From this directory:
//
//	go run .
//
// It needs etcd, redis-server and redis-benchmark in the PATH. The systems take
// turns, each time as new processes, and the figures are medians. A run fails if the
// members of any system end up with different contents.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"slices"
	"syscall"
	"time"
)

var (
	only     = flag.String("only", "", "run only what matches this regular expression, as TRIAL/SYSTEM")
	list     = flag.Bool("list", false, "print the names that -only matches against")
	rounds   = flag.Int("rounds", 5, "how often each is measured")
	duration = flag.Duration("time", 2*time.Second, "of one measurement")
	disk     = flag.String("dir", os.TempDir(), "where data directories go; it must not be in memory")
	chart    = flag.String("chart", "", "write a chart of the main figures to this SVG file")
	profiles = flag.String("profiles", "", "write the CPU profiles of the order trials' members into this directory")
)

// An entry is one system in one trial.
type entry struct {
	trial, system string
	needs         []string // the programs that it runs
	rounds        int      // if set, it is measured in no more rounds than this
	run           func(p *processes, note noter) error
}

func (e entry) String() string { return e.trial + "/" + e.system }

func main() {
	flag.Parse()
	signal.Ignore(syscall.SIGPIPE) // so that it cleans up even if its output is closed
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	entries, err := chosen()
	if err != nil || *list {
		for _, e := range entries {
			fmt.Println(e)
		}
		return err
	}
	bin, err := os.MkdirTemp("", "pilha-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(bin) }()
	programs, err := provide(ctx, bin, entries)
	if err != nil {
		return err
	}
	var all results
	err = measure(ctx, entries, programs, &all)
	all.print(os.Stdout) // even after a failure, print what was measured
	if err != nil || *chart == "" {
		return err
	}
	return all.draw(*chart)
}

func chosen() ([]entry, error) {
	if *rounds < 1 || *duration <= 0 || flag.NArg() > 0 {
		return nil, errors.New("-rounds and -time must be positive, and there are no arguments; see -help")
	}
	pattern, err := regexp.Compile(*only)
	if err != nil {
		return nil, fmt.Errorf("-only: %w", err)
	}
	entries := slices.Concat(
		orderEntries(), redisEntries(), durableEntries(), failoverEntries(), joinEntries(),
		graphEntries(), kvEntries(), modeEntries(), trafficEntries(),
	)
	entries = slices.DeleteFunc(entries, func(e entry) bool { return !pattern.MatchString(e.String()) })
	if len(entries) == 0 {
		return nil, fmt.Errorf("-only %q matches nothing; see -list", *only)
	}
	return entries, nil
}

func measure(ctx context.Context, entries []entry, programs map[string]string, all *results) error {
	for round := range *rounds {
		for _, e := range entries {
			if e.rounds > 0 && round >= e.rounds {
				continue
			}
			fmt.Fprintf(os.Stderr, "round %d: %v\n", round+1, e)
			runEntry := func(p *processes) error { return e.run(p, all.noter(e.system)) }
			if err := withProcesses(ctx, programs, runEntry); err != nil {
				return fmt.Errorf("%v: %w", e, err)
			}
		}
	}
	return nil
}

// sources says in which module, and from which package, a program is built.
var sources = map[string]struct{ module, pkg string }{
	"regserver":   {"..", "./cmd/regserver"},
	"graphserver": {"..", "./cmd/graphserver"},
	"kvserver":    {"..", "./cmd/kvserver"},
	"graph":       {".", "./graph"},
	"pilha":       {".", "./pilha"},
	"bare":        {".", "./bare"},
	"dragonboat":  {"peers", "./dragonboat"},
	"hashicorp":   {"peers", "./hashicorp"},
}

// provide builds or finds the programs that the entries need, and returns their paths.
func provide(ctx context.Context, bin string, entries []entry) (map[string]string, error) {
	paths := map[string]string{}
	for _, e := range entries {
		for _, name := range e.needs {
			if paths[name] != "" {
				continue
			}
			if _, isOurs := sources[name]; isOurs {
				paths[name] = bin + "/" + name
				if err := build(ctx, name, paths[name]); err != nil {
					return nil, err
				}
				continue
			}
			path, err := exec.LookPath(name)
			if err != nil {
				return nil, fmt.Errorf("%v needs %s in the PATH; install it, or choose others with -only", e, name)
			}
			paths[name] = path
		}
	}
	return paths, nil
}

func build(ctx context.Context, name, path string) error {
	source := sources[name]
	cmd := exec.CommandContext(ctx, "go", "build", "-C", source.module, "-o", path, source.pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s (run this in the bench directory): %w\n%s", name, err, out)
	}
	return nil
}
