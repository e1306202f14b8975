package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
)

// report describes the store as the first placement has it, with each holder's own figures.
func report(out io.Writer, placements []kv.Placement) {
	now := time.Now().Format(time.TimeOnly)
	if len(placements) == 0 {
		_, _ = fmt.Fprintf(out, "%s  no server answers\n", now)
		return
	}
	first := placements[0]
	s := newSurvey(placements)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	printf := func(format string, args ...any) { _, _ = fmt.Fprintf(w, format, args...) } // it writes to memory

	printf("%s  from %s: %d in reach, %d partitions, redundancy %d, %d underreplicated\n\n",
		now, first.Self, len(first.Servers), len(first.Partitions), first.Redundancy, s.underreplicated)

	printf("SERVER\tADDRESS\tCLIENT PORT\tPARTITIONS\tKEYS\tLAST HEARTBEAT\n")
	for _, srv := range first.Servers {
		keys := "?"
		if _, answered := s.byServer[srv.Name]; answered {
			keys = fmt.Sprint(s.keysAt[srv.Name])
		}
		heard := "-"
		if srv.Name != first.Self {
			heard = fmt.Sprintf("%.1f s ago", float64(srv.SilentMS)/1000)
		}
		printf("%s\t%s\t%s\t%d\t%s\t%s\n",
			srv.Name, srv.Address, cmp.Or(srv.Client, "-"), s.partitionsAt[srv.Name], keys, heard)
	}
	for _, name := range first.Absent {
		printf("%s\t-\t-\t-\t-\tabsent\n", name)
	}

	printf("\nPARTITION\tSTATE\tKEYS\tHOLDERS\tCHECKSUMS\n")
	printf("%s", strings.Join(slices.Concat(s.troubledRows, s.wellRows), ""))
	_ = w.Flush()
}

// A survey combines the servers' placements into the figures of a report.
type survey struct {
	byServer     map[string]kv.Placement
	partitionsAt map[string]int // by server
	keysAt       map[string]int // by server

	underreplicated        int
	troubledRows, wellRows []string // one for each partition
}

// newSurvey takes the partitions and their holders from the first placement.
func newSurvey(placements []kv.Placement) *survey {
	s := &survey{byServer: map[string]kv.Placement{}, partitionsAt: map[string]int{}, keysAt: map[string]int{}}
	for _, p := range placements {
		s.byServer[p.Self] = p
	}
	first := placements[0]
	for i, p := range first.Partitions {
		s.addPartition(i, p.Holders, first.Redundancy)
	}
	return s
}

func (s *survey) addPartition(index int, holders []kv.Holder, redundancy int) {
	state := health(holders, redundancy)
	var checksums []string
	var mostKeys, readyHolders int
	for _, h := range holders {
		var own kv.Partition // as the holder itself reports it; zero if it has not answered
		if reported := s.byServer[h.Name].Partitions; index < len(reported) {
			own = reported[index]
		}
		s.partitionsAt[h.Name]++
		s.keysAt[h.Name] += own.Keys
		mostKeys = max(mostKeys, own.Keys)
		checksums = append(checksums, fmt.Sprintf("%.8s", cmp.Or(own.Checksum, "?")))
		if own.Differs {
			state = "repairing"
		}
		if h.State == ready {
			readyHolders++
		}
	}
	if readyHolders < redundancy {
		s.underreplicated++
	}
	row := fmt.Sprintf("%d\t%s\t%d\t%s\t%s\n",
		index, state, mostKeys, strings.Join(holderNames(holders), ", "), strings.Join(checksums, " "))
	if state == "well" {
		s.wellRows = append(s.wellRows, row)
	} else {
		s.troubledRows = append(s.troubledRows, row)
	}
}
