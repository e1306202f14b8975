//go:build linux

package main

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A cluster is a group of regservers, graphservers or kvservers.
type cluster struct {
	*processes
	program string
	durable bool
	flags   []string
	listen  []string
	servers []*exec.Cmd
}

func startServers(p *processes, program string, n int, durable bool, flags ...string) (*cluster, error) {
	addrs, err := freeAddrs(n)
	if err != nil {
		return nil, err
	}
	groupFlags := []string{"--group", rand.Text(), "--join", strings.Join(addrs, ","), "--expect", strconv.Itoa(n)}
	s := &cluster{processes: p, program: program, durable: durable, flags: slices.Concat(flags, groupFlags)}
	for _, addr := range addrs {
		if err := s.add(addr); err != nil {
			return nil, err
		}
	}
	return s, s.awaitMembers()
}

// startCluster starts three servers, and puts their leader first.
func startCluster(p *processes, program string, durable bool, flags ...string) (*cluster, error) {
	s, err := startServers(p, program, 3, durable, flags...)
	if err != nil {
		return nil, err
	}
	status, err := s.status(0)
	if err != nil {
		return nil, err
	}
	leader, err := strconv.Atoi(status["leader"])
	s.listen[0], s.listen[leader] = s.listen[leader], s.listen[0]
	s.servers[0], s.servers[leader] = s.servers[leader], s.servers[0]
	return s, err
}

func (s *cluster) add(bind string) error {
	listen, err := freeAddrs(1)
	if err != nil {
		return err
	}
	name := strconv.Itoa(len(s.servers))
	args := slices.Concat(s.flags, []string{"--name", name, "--bind", bind, "--listen", listen[0]})
	if s.durable {
		args = append(args, "--data", filepath.Join(s.disk, name))
	}
	cmd := s.command(s.program, args...)
	s.listen = append(s.listen, listen[0])
	s.servers = append(s.servers, cmd)
	return s.start(cmd)
}

// awaitMembers waits until all serve in one view.
func (s *cluster) awaitMembers() error {
	return s.await(func() error {
		for i := range slices.Backward(s.servers) {
			status, err := s.status(i)
			if err != nil {
				return err
			}
			if status["state"] != "serving" || status["members"] != strconv.Itoa(len(s.servers)) {
				return fmt.Errorf("no group of %d: %v", len(s.servers), status)
			}
		}
		return nil
	})
}

func (s *cluster) status(member int) (map[string]string, error) {
	conn, err := net.Dial("tcp", s.listen[member])
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	if _, err := io.WriteString(conn, "STATUS\n"); err != nil {
		return nil, err
	}
	line, err := bufio.NewReader(conn).ReadString('\n')
	pairs := map[string]string{}
	for pair := range strings.FieldsSeq(line) {
		key, value, _ := strings.Cut(pair, "=")
		pairs[key] = value
	}
	return pairs, err
}

func (s *cluster) process(member int) *exec.Cmd { return s.servers[member] }

func (s *cluster) state(member int) (state, error) {
	status, err := s.status(member)
	if err != nil {
		return state{}, err
	}
	applied, err := strconv.Atoi(status["applied"])
	return state{applied, status["digest"]}, err
}

func (s *cluster) writer(member, keys, depth int) (func() error, error) {
	return s.writerOf(member, depth, func() int { return mathrand.IntN(keys) })
}

// writerOf is writer, with the registers chosen by index.
func (s *cluster) writerOf(member, depth int, index func() int) (func() error, error) {
	conn, err := net.Dial("tcp", s.listen[member])
	if err != nil {
		return nil, err
	}
	s.keep(conn)
	want := bytes.Repeat([]byte("OK\n"), depth)
	var lines []byte
	got := make([]byte, len(want))
	return func() error {
		lines = lines[:0]
		for range depth {
			lines = strconv.AppendInt(append(lines, "ESCREVER "...), int64(index()), 10)
			lines = append(strconv.AppendInt(append(lines, ' '), mathrand.Int64(), 10), '\n')
		}
		_, err := conn.Write(lines)
		if err == nil {
			_, err = io.ReadFull(conn, got)
		}
		if err == nil && !bytes.Equal(got, want) {
			err = fmt.Errorf("the reply is %.100q", got)
		}
		return err
	}, nil
}
