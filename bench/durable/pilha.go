//go:build unix

package main

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"path/filepath"
	"strconv"
	"strings"
)

// keys is how many registers, or keys, are written to.
const keys = 1024

type pilha struct {
	*processes
	listen []string // the leader's first
	probes int      // the writes of status
}

func startPilha(p *processes, binary, mode string) (system, error) {
	addrs, err := freeAddrs(6)
	if err != nil {
		return nil, err
	}
	s, group := &pilha{processes: p, listen: addrs[3:]}, rand.Text()
	for i := range 3 {
		if err := p.start(binary, "--mode", mode, "--group", group, "--name", strconv.Itoa(i), "--bind", addrs[i], "--listen", s.listen[i],
			"--join", strings.Join(addrs[:3], ","), "--expect", "3", "--data", filepath.Join(p.dir, strconv.Itoa(i))); err != nil {
			return nil, err
		}
	}
	return s, p.await(func() error {
		status, err := s.status(0)
		if err != nil || status["members"] != "3" {
			return fmt.Errorf("no group of three: %v, %v", status, err) //nolint:errorlint // It may be nil.
		}
		leader, err := strconv.Atoi(status["leader"])
		s.listen[0], s.listen[leader] = s.listen[leader], s.listen[0]
		return err
	})
}

// status writes first, so that the member is up to date in either mode.
func (s *pilha) status(member int) (map[string]string, error) {
	conn, err := net.Dial("tcp", s.listen[member])
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	if _, err := io.WriteString(conn, "ESCREVER 0 0\nSTATUS\n"); err != nil {
		return nil, err
	}
	in := bufio.NewReader(conn)
	_, _ = in.ReadString('\n') // an error comes again
	line, err := in.ReadString('\n')
	pairs := map[string]string{}
	for pair := range strings.FieldsSeq(line) {
		key, value, _ := strings.Cut(pair, "=")
		pairs[key] = value
	}
	s.probes++
	return pairs, err
}

func (s *pilha) count() (int, error) {
	status, err := s.status(2)
	if err != nil {
		return 0, err
	}
	applied, err := strconv.Atoi(status["applied"])
	return applied - s.probes, err
}

func (s *pilha) writer(member, depth int) (func() error, error) {
	conn, err := net.Dial("tcp", s.listen[member])
	if err != nil {
		return nil, err
	}
	s.open = append(s.open, conn)
	want := bytes.Repeat([]byte("OK\n"), depth)
	var lines []byte
	got := make([]byte, len(want))
	return func() error {
		lines = lines[:0]
		for range depth {
			lines = strconv.AppendInt(append(lines, "ESCREVER "...), mathrand.Int64N(keys), 10)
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
