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
	modes := []string{
		"atomic", "besteffort", "primary", "lazy", "lazy --refresh demand", "quorum", "preventive", "optimistic",
	}
	for _, mode := range modes {
		run := func(p *processes, note noter) error { return benchmarkMode(p, mode, note) }
		entries = append(entries, entry{"modes", mode, []string{"regserver", "redis-benchmark"}, 3, run})
	}
	return append(entries, refrescoEntries()...)
}

// benchmarkMode writes at the leader, if there is one, and reads at another server.
func benchmarkMode(p *processes, mode string, note noter) error {
	flags := strings.Fields(fmt.Sprint("--registers ", redisKeys, " --mode ", mode))
	s, err := startServers(p, "regserver", 3, false, flags...)
	if err != nil {
		return err
	}
	status, err := s.status(0)
	if err != nil {
		return err
	}
	writer := max(slices.Index([]string{"0", "1", "2"}, status["leader"]), 0)
	writes, reads := s.listen[writer], s.listen[(writer+1)%3]
	read := "LER 1"
	if strings.HasPrefix(mode, "lazy") {
		read += " WITHIN versions=10"
	}
	if err := askInTurn(p, writes, "ESCREVER 1 1", figure{"Modes: one ESCREVER, p50", "µs"}, note); err != nil {
		return err
	}
	if err := askInTurn(p, reads, read, figure{"Modes: one LER, p50", "µs"}, note); err != nil {
		return err
	}
	randomWrite := []string{"ESCREVER", "__rand_int__", "__rand_int__"}
	if err := p.redisBenchmark(writes, figure{"Modes: ESCREVER", "requests/s"}, note, randomWrite...); err != nil {
		return err
	}
	randomRead := strings.Fields(strings.Replace(read, "1", "__rand_int__", 1))
	if err := p.redisBenchmark(reads, figure{"Modes: LER", "requests/s"}, note, randomRead...); err != nil {
		return err
	}
	if !strings.HasSuffix(mode, "demand") { // such replicas lag until somebody reads them
		if _, err := p.agreed(s, 0, 1, 2); err != nil {
			return err
		}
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
	in := bufio.NewReader(conn)
	end := time.Now().Add(*duration / 2)
	for len(times) == 0 || time.Now().Before(end) {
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
