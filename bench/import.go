//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/transaction"
)

const (
	importNodes, importEdges = 1_000_000, 5_000_000
	clientsOfEach            = 80
)

var (
	importTime   = figure{"Import of 1 million nodes and 5 million edges, 3 members", "s"}
	importMemory = figure{"The same: a replica's peak memory", "MiB"}
)

func importEntries() (entries []entry) {
	trials := []struct {
		name   string
		rounds int
		run    func(*cluster, noter) error
	}{
		{"graph/import", 1, importGraph},
		{"graph/client", 3, visitOverSockets},
	}
	for _, system := range []string{pilha, pilhaOnDisk} {
		for _, trial := range trials {
			run := func(p *processes, note noter) error {
				s, err := startCluster(p, "graphserver", system == pilhaOnDisk)
				if err != nil {
					return err
				}
				if err := trial.run(s, note); err != nil {
					return err
				}
				_, err = p.agreed(s, 0, 1, 2)
				return err
			}
			entries = append(entries, entry{trial.name, system, []string{"graphserver"}, trial.rounds, run})
		}
	}
	return entries
}

func writeRows(path, header string, count int, row func(i int) string) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(f)
	_, _ = w.WriteString(header + "\n") // Flush returns the first error
	for i := range count {
		_, _ = w.WriteString(row(i))
	}
	return errors.Join(w.Flush(), f.Close())
}

// load imports people, and acquaintances between any two, through a member that does not lead.
func (s *cluster) load(nodes, edges int) (time.Duration, error) {
	files := []string{filepath.Join(s.memory, "nodes.csv"), filepath.Join(s.memory, "edges.csv")}
	person := func(i int) string { return fmt.Sprintf("p%d,Person %[1]d,%d,Person\n", i, rand.IntN(100)) }
	acquaintance := func(int) string { return fmt.Sprintf("p%d,p%d,KNOWS\n", rand.IntN(nodes), rand.IntN(nodes)) }
	err := errors.Join(
		writeRows(files[0], ":ID,name,age:int,:LABEL", nodes, person),
		writeRows(files[1], ":START_ID,:END_ID,:TYPE", edges, acquaintance))
	if err != nil {
		return 0, err
	}
	took, err := s.tool("import", "--to", s.listen[1], files[0], files[1])
	if err != nil {
		return 0, err
	}
	status, err := s.status(2)
	if status["nodes"] != strconv.Itoa(nodes) || status["edges"] != strconv.Itoa(edges) {
		return 0, errors.Join(err, fmt.Errorf("after the import a member says %v", status))
	}
	return took, nil
}

func (s *cluster) tool(args ...string) (time.Duration, error) {
	began := time.Now()
	if out, err := s.command("graphserver", args...).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("%s: %w: %s", args[0], err, out)
	}
	return time.Since(began), nil
}

func importGraph(s *cluster, note noter) error {
	took, err := s.load(importNodes, importEdges)
	if err != nil {
		return err
	}
	note(importTime, took.Seconds())
	nodes, edges := filepath.Join(s.memory, "n.csv"), filepath.Join(s.memory, "e.csv")
	took, err = s.tool("export", "--from", s.listen[1], nodes, edges)
	if err != nil {
		return err
	}
	note(figure{"The same: export", "s"}, took.Seconds())
	peak, err := mostMemory("VmHWM", s.servers...)
	note(importMemory, peak)
	return err
}

// visitOverSockets has clients of each server read a node and write it.
func visitOverSockets(s *cluster, note noter) error {
	if _, err := s.load(usualNodes, 0); err != nil {
		return err
	}
	var l load
	began := time.Now()
	for _, addr := range s.listen {
		client, err := graph.Dial(s.ctx, graph.ClientConfig{Addrs: []string{addr}})
		if err != nil {
			return err
		}
		context.AfterFunc(s.ctx, func() { _ = client.Close() })
		for range clientsOfEach {
			l.add(func() error {
				return client.Run(s.ctx, transaction.Serializable, func(tx *graph.Tx) error {
					person, err := tx.Get(s.ctx, fmt.Sprint("p", rand.IntN(usualNodes)))
					if err != nil {
						return err
					}
					age, _ := person.Props["age"].Int()
					return tx.Set(person.ID, "age", graph.Int(age+1))
				})
			}, nil)
		}
	}
	time.Sleep(*duration)
	times, err := l.stop()
	note(figure{"Graph over the client port, 3 members", "commits/s"}, float64(len(times))/time.Since(began).Seconds())
	return err
}
