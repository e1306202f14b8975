package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

const refreshEvery = time.Second

// monitor redraws a terminal, and on any other output adds one report after another.
func (f *flags) monitor(ctx context.Context) error {
	secure, password, err := f.Credentials()
	if err != nil {
		return err
	}
	client, err := kv.Dial(ctx, kv.ClientConfig{Addrs: []string{f.From}, Password: password, TLS: secure, Timeout: f.Timeout})
	if err != nil {
		return server.Undialled(err, "monitor's argument")
	}
	defer func() { _ = client.Close() }() // it has written nothing
	for {
		var text strings.Builder
		asking, cancel := context.WithTimeout(ctx, refreshEvery)
		placements := client.Placements(asking)
		if cancel(); ctx.Err() != nil {
			return nil
		}
		report(&text, placements)
		screen := text.String() + "\n"
		if width, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil && height > 2 && !f.Once {
			screen = "\x1b[H\x1b[2J" + fit(text.String(), width, height)
		}
		if _, err := os.Stdout.WriteString(screen); err != nil || f.Once {
			return err
		}
		select {
		case <-time.After(refreshEvery):
		case <-ctx.Done():
			return nil
		}
	}
}

func fit(text string, width, height int) string {
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	if more := len(lines) - (height - 2); more > 1 {
		lines = append(lines[:height-2], fmt.Sprintf("... and %d more lines; --once prints all", more))
	}
	for i, line := range lines {
		runes := []rune(line)
		lines[i] = string(runes[:min(len(runes), width)])
	}
	return strings.Join(lines, "\n") + "\n"
}

// report describes the store as the first placement has it, with each holder's own figures.
func report(out io.Writer, placements []kv.Placement) {
	now := time.Now().Format(time.TimeOnly)
	if len(placements) == 0 {
		_, _ = fmt.Fprintf(out, "%s  no server answers\n", now)
		return
	}
	main, byName := placements[0], map[string]kv.Placement{}
	for _, l := range placements {
		byName[l.Self] = l
	}
	held, keys, short := map[string]int{}, map[string]int{}, 0
	var troubled, well []string
	for i, p := range main.Partitions {
		var sums []string
		count, readies, state := 0, 0, health(p.Holders, main.Redundancy)
		for _, h := range p.Holders {
			var own kv.Partition
			if l := byName[h.Name]; i < len(l.Partitions) {
				own = l.Partitions[i]
			}
			held[h.Name]++
			keys[h.Name] += own.Keys
			if count, sums = max(count, own.Keys), append(sums, fmt.Sprintf("%.8s", cmp.Or(own.Checksum, "?"))); own.Differs {
				state = "repairing"
			}
			if h.State == ready {
				readies++
			}
		}
		if readies < main.Redundancy {
			short++
		}
		line := fmt.Sprintf("%d\t%s\t%d\t%s\t%s\n", i, state, count, strings.Join(describe(p.Holders), ", "), strings.Join(sums, " "))
		if state == "well" {
			well = append(well, line)
		} else {
			troubled = append(troubled, line)
		}
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	printf := func(format string, args ...any) { _, _ = fmt.Fprintf(w, format, args...) } // to memory
	printf("%s  from %s: %d in reach, %d partitions, redundancy %d, %d underreplicated\n\n", now, main.Self, len(main.Servers), len(main.Partitions), main.Redundancy, short)
	printf("SERVER\tADDRESS\tCLIENT PORT\tPARTITIONS\tKEYS\tLAST HEARTBEAT\n")
	for _, s := range main.Servers {
		count, heard := "?", fmt.Sprintf("%.1f s ago", float64(s.SilentMS)/1000)
		if _, answers := byName[s.Name]; answers {
			count = fmt.Sprint(keys[s.Name])
		}
		if s.Name == main.Self {
			heard = "-"
		}
		printf("%s\t%s\t%s\t%d\t%s\t%s\n", s.Name, s.Address, cmp.Or(s.Client, "-"), held[s.Name], count, heard)
	}
	for _, name := range main.Absent {
		printf("%s\t-\t-\t-\t-\tabsent\n", name)
	}
	printf("\nPARTITION\tSTATE\tKEYS\tHOLDERS\tCHECKSUMS\n%s", strings.Join(slices.Concat(troubled, well), ""))
	_ = w.Flush()
}
