package disk_test

import (
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/stack"
)

// startCounter is a layer that stores one more record at each start.
type startCounter struct{ stored chan struct{} }

func (c startCounter) Attach(p *stack.Port) error {
	stack.OnUp(p, func(m layers.Mounted) {
		fmt.Println("earlier starts:", len(m.Records))
		record := layers.Record{Key: uint64(len(m.Records)), Value: []byte("started")}
		stack.Down(p, layers.Commit{Put: []layers.Record{record}})
	})
	stack.OnUp(p, func(layers.Committed) { close(c.stored) })
	return nil
}

// What one stack has committed, the next one finds in Mounted.
func Example() {
	dir, err := os.MkdirTemp("", "disk-example")
	if err != nil {
		log.Fatal(err)
	}
	runOnce := func() error {
		counter := startCounter{stored: make(chan struct{})}
		s, err := stack.New(disk.New(disk.Config{Dir: dir}), counter)
		if err != nil {
			return err
		}
		if err := s.Start(); err != nil {
			return err
		}
		select {
		case <-counter.stored:
		case <-s.Done(): // the disk has failed, and Close says how
		}
		return s.Close()
	}
	first := runOnce()
	second := runOnce()
	if err := errors.Join(first, second, os.RemoveAll(dir)); err != nil {
		log.Fatal(err)
	}
	// Output:
	// earlier starts: 0
	// earlier starts: 1
}
