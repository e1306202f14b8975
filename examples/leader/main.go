// Leader runs a job on whichever member leads, and on no other. It runs three members in one process,
// and crashes the leader:
//
//	go run ./examples/leader
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/pilha-go/pilha/apps/group"
)

// runWhileLeading runs a job each time that this member becomes the leader. The job must return when its
// context ends.
func runWhileLeading(ctx context.Context, g *group.Group, job func(context.Context)) {
	for {
		leading, err := g.Lead(ctx)
		if err != nil {
			return // ctx has ended, or the member has stopped
		}
		job(leading)
		<-leading.Done() // in case the job has ended by itself
	}
}

// A store stands for something outside the group that the job writes to, such as a database.
type store struct {
	mu      sync.Mutex
	highest uint64
}

// write refuses a leader that has been replaced, even if that leader has not noticed yet.
func (s *store) write(token uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if token < s.highest {
		return errors.New("a later leader has written")
	}
	s.highest = token
	return nil
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

// A term is what a job tells of itself when it begins.
type term struct {
	member *group.Group
	token  uint64
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var outside store
	terms := make(chan term, 10)
	cfg := group.Config{Bind: "127.0.0.1:0", Group: "leader"}
	for _, name := range []string{"a", "b", "c"} {
		cfg.Name = name
		g, err := group.Join(ctx, group.FIFO(cfg))
		if err != nil {
			return err
		}
		defer func() { _ = g.Close() }()
		cfg.Seeds = append(cfg.Seeds, g.Self().Addr.String())

		go runWhileLeading(ctx, g, func(leading context.Context) {
			token := group.FencingToken(leading)
			if err := outside.write(token); err == nil {
				terms <- term{g, token}
			}
		})
	}

	first := <-terms
	fmt.Println(first.member.Self().Name, "does the job")
	if err := first.member.Close(); err != nil {
		return err
	}
	select {
	case second := <-terms:
		fmt.Println(second.member.Self().Name, "takes over")
	case <-ctx.Done():
		return ctx.Err()
	}
	fmt.Println("a late write of the first leader:", outside.write(first.token))
	return nil
}
