// Twostacks runs one application on two stacks. Two members each append letters to
// a word, both at once:
//
//	go run ./examples/twostacks
//
// On the FIFO stack each member sees each sender's letters in order, but they may
// spell different words. On the total stack they always spell the same.
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/stack"
)

func main() {
	stacks := []struct {
		name    string
		declare func(group.Config) []stack.Layer
	}{
		{"FIFO", group.FIFO},
		{"total", group.Total},
	}
	for _, s := range stacks {
		words, err := spell(s.declare)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%-5s  %s  %s\n", s.name, words[0], words[1])
	}
}

// spell is the application, which knows nothing of its stack.
func spell(declare func(group.Config) []stack.Layer) (words [2]string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var members [2]*group.Group
	cfg := group.Config{Bind: "127.0.0.1:0", Group: "twostacks"}
	for i := range members {
		members[i], err = group.Join(ctx, declare(cfg))
		if err != nil {
			return words, err
		}
		defer func() { _ = members[i].Leave(ctx) }()
		cfg.Seeds = []string{members[i].Self().Addr.String()}
	}
	const letters = "aAbBcCdD" // the members take turns, so one sends the small letters and one the capitals
	for i, letter := range []byte(letters) {
		if _, err := members[i%2].Submit(ctx, []byte{letter}); err != nil {
			return words, err
		}
	}
	for i, g := range members {
		for len(words[i]) < len(letters) {
			e, err := g.Receive(ctx)
			if err != nil {
				return words, err
			}
			words[i] += string(e.Data)
		}
	}
	return words, nil
}
