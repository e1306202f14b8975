//go:build linux

package main

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	redisKeys = 1_000_000
	// redisPace turns the time of a measurement into a number of requests.
	redisPace = 2 * time.Microsecond
)

var (
	redisWrites = figure{"redis-benchmark: ESCREVER or SET", "requests/s"}
	redisReads  = figure{"redis-benchmark: LER or GET", "requests/s"}
)

var redisPrograms = []string{"redis-server", "redis-cli", "redis-benchmark"}

func redisEntries() []entry {
	regservers := func(system string, durable bool, flags ...string) entry {
		run := func(p *processes, note noter) error { return benchmarkRegservers(p, durable, note, flags...) }
		return entry{"redis", system, []string{"regserver", "redis-benchmark"}, 0, run}
	}
	return []entry{
		regservers(pilha, false),
		regservers(pilhaOnDisk, true),
		regservers(pilhaBestEffort, false, "--mode", "besteffort"),
		{"redis", "Redis", redisPrograms, 0, benchmarkRedis},
	}
}

// redisRequests is a whole number of rounds of all clients.
func redisRequests() int { return max(1, int(*duration/redisPace)/10_000) * 10_000 }

// redisBenchmark runs the command once to warm up, and once to measure.
// Its arguments may override the numbers of keys and requests.
func (p *processes) redisBenchmark(addr string, f figure, note noter, command ...string) error {
	host, port, _ := net.SplitHostPort(addr)
	args := []string{
		"-h", host, "-p", port, "-c", "10", "-P", "1000",
		"-r", strconv.Itoa(redisKeys), "-n", strconv.Itoa(redisRequests()), "--csv",
	}
	var out []byte
	for range 2 {
		var err error
		out, err = p.command("redis-benchmark", slices.Concat(args, command)...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("redis-benchmark: %w: %s", err, out)
		}
	}
	rows, err := csv.NewReader(bytes.NewReader(out)).ReadAll()
	if err != nil || len(rows) != 2 || len(rows[1]) < 2 {
		return fmt.Errorf("redis-benchmark says %q", out)
	}
	rate, err := strconv.ParseFloat(rows[1][1], 64)
	note(f, rate)
	return err
}

// benchmarkRegservers asks a member that does not lead.
func benchmarkRegservers(p *processes, durable bool, note noter, flags ...string) error {
	s, err := startCluster(p, "regserver", durable, append(flags, "--registers", strconv.Itoa(redisKeys))...)
	if err == nil {
		err = p.redisBenchmark(s.listen[1], redisWrites, note, "ESCREVER", "__rand_int__", "__rand_int__")
	}
	if err == nil {
		err = p.redisBenchmark(s.listen[1], redisReads, note, "LER", "__rand_int__")
	}
	if err != nil {
		return err
	}
	writes, err := p.agreed(s, 0, 1, 2)
	if err == nil && writes < 2*redisRequests() {
		err = fmt.Errorf("%d writes were acknowledged, and %d applied", 2*redisRequests(), writes)
	}
	return err
}

func benchmarkRedis(p *processes, note noter) error {
	addrs, err := startRedis(p, 3)
	if err == nil {
		err = p.redisBenchmark(addrs[0], redisWrites, note, "-d", "4", "-t", "set")
	}
	if err == nil {
		err = p.sameDigests(addrs) // and so the replicas are idle again
	}
	if err == nil {
		err = p.redisBenchmark(addrs[0], redisReads, note, "-t", "get")
	}
	return err
}

// startRedis starts a primary and n-1 replicas, none of which stores anything.
func startRedis(p *processes, n int) ([]string, error) {
	addrs, err := freeAddrs(n)
	if err != nil {
		return nil, err
	}
	for i, addr := range addrs {
		host, port, _ := net.SplitHostPort(addr)
		dir := filepath.Join(p.memory, port)
		args := []string{
			"--bind", host, "--port", port, "--dir", dir, "--save", "", "--appendonly", "no",
			"--enable-debug-command", "local",
			"--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0",
		}
		if i > 0 {
			args = append(args, "--replicaof", strings.Replace(addrs[0], ":", " ", 1))
		}
		if err := os.Mkdir(dir, 0o700); err != nil {
			return nil, err
		}
		if err := p.start(p.command("redis-server", args...)); err != nil {
			return nil, err
		}
	}
	return addrs, p.await(func() error {
		info, err := p.redisCLI(addrs[0], "INFO", "replication")
		if err == nil && strings.Count(info, "state=online") != n-1 {
			err = fmt.Errorf("the replicas have not connected: %s", info)
		}
		return err
	})
}

func (p *processes) redisCLI(addr string, command ...string) (string, error) {
	host, port, _ := net.SplitHostPort(addr)
	out, err := p.command("redis-cli", slices.Concat([]string{"-e", "-h", host, "-p", port}, command)...).Output()
	return string(out), err
}

func (p *processes) sameDigests(addrs []string) error {
	return p.await(func() error {
		var digests []string
		for _, addr := range addrs {
			digest, err := p.redisCLI(addr, "DEBUG", "DIGEST")
			if err != nil {
				return err
			}
			digests = append(digests, digest)
		}
		if len(slices.Compact(digests)) > 1 {
			return fmt.Errorf("the members' digests differ: %q", digests)
		}
		return nil
	})
}
