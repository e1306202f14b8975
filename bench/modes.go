//go:build linux

package main

import (
	"bufio"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"
)

func modeEntries() (entries []entry) {
	for _, mode := range []string{"atomic", "besteffort", "primary", "lazy", "lazy --refresh demand", "quorum", "preventive", "optimistic"} {
		entries = append(entries, entry{"modes", mode, []string{"regserver", "redis-benchmark"}, 3, func(p *processes, note noter) error {
			return benchmarkMode(p, mode, note)
		}})
	}
	return append(entries, refrescoEntries()...)
}

// benchmarkMode writes at the leader, if there is one, and reads at another server.
func benchmarkMode(p *processes, mode string, note noter) error {
	s, err := startServers(p, "regserver", 3, false, strings.Fields(fmt.Sprint("--registers ", redisKeys, " --mode ", mode))...)
	if err != nil {
		return err
	}
	status, err := s.status(0)
	writer := max(slices.Index([]string{"0", "1", "2"}, status["leader"]), 0)
	writes, reads := s.listen[writer], s.listen[(writer+1)%3]
	read := "LER 1"
	if strings.HasPrefix(mode, "lazy") {
		read += " WITHIN versions=10"
	}
	for _, step := range []func() error{
		func() error {
			return askInTurn(p, writes, "ESCREVER 1 1", figure{"Modes: one ESCREVER, p50", "µs"}, note)
		},
		func() error { return askInTurn(p, reads, read, figure{"Modes: one LER, p50", "µs"}, note) },
		func() error {
			return p.redisBenchmark(writes, figure{"Modes: ESCREVER", "requests/s"}, note, "ESCREVER", "__rand_int__", "__rand_int__")
		},
		func() error {
			return p.redisBenchmark(reads, figure{"Modes: LER", "requests/s"}, note, strings.Fields(strings.Replace(read, "1", "__rand_int__", 1))...)
		},
	} {
		if err == nil {
			err = step()
		}
	}
	if err == nil && !strings.HasSuffix(mode, "demand") {
		_, err = p.agreed(s, 0, 1, 2)
	}
	if err != nil {
		return err
	}
	most, err := mostMemory("VmHWM", s.servers...)
	note(figure{"Modes: a server's peak memory", "MiB"}, most)
	return err
}

func askInTurn(p *processes, addr, command string, f figure, note noter) error {
	conn, err := (&net.Dialer{}).DialContext(p.ctx, "tcp", addr)
	if err != nil {
		return err
	}
	p.keep(conn)
	var times []time.Duration
	for in, end := bufio.NewReader(conn), time.Now().Add(*duration/2); len(times) == 0 || time.Now().Before(end); {
		began := time.Now()
		if _, err := fmt.Fprintln(conn, command); err != nil {
			return err
		}
		if reply, err := in.ReadString('\n'); err != nil || strings.HasPrefix(reply, "ERR") {
			return fmt.Errorf("%s: %q, %w", command, reply, err)
		}
		times = append(times, time.Since(began))
	}
	slices.Sort(times)
	note(f, float64(times[len(times)/2].Microseconds()))
	return nil
}
