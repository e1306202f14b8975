// Chat is a chat room with no server. In two terminals:
//
//	go run ./examples/chat -name ana
//	go run ./examples/chat -name rui -bind 127.0.0.1:7947 -join 127.0.0.1:7946
//
// It runs on the causal stack, so nobody sees an answer before its question. Leave
// with Ctrl-D or Ctrl-C: a room whose majority has crashed stops.
package main

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/pilha-go/pilha/apps/group"
)

func main() {
	var cfg group.Config
	flag.StringVar(&cfg.Name, "name", "", "your name")
	flag.StringVar(&cfg.Bind, "bind", "127.0.0.1:7946", "your address")
	join := flag.String("join", "", "the address of anyone in the room")
	flag.Parse()
	cfg.Seeds = strings.Fields(*join)
	cfg.Group = "chat"

	// The input goes through a pipe, so that Ctrl-C ends it just as Ctrl-D does.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	in, typed := io.Pipe()
	context.AfterFunc(ctx, func() { _ = typed.Close() })
	go func() {
		_, _ = io.Copy(typed, os.Stdin)
		stop()
	}()
	if err := chat(cfg, in, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// chat joins the room, sends each line of in, and leaves when in ends.
func chat(cfg group.Config, in io.Reader, out io.Writer) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	g, err := group.Join(ctx, group.Causal(cfg))
	if err != nil {
		return err
	}
	shown := make(chan struct{})
	go func() {
		defer close(shown)
		show(g, out)
	}()
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		if _, err := g.Submit(context.Background(), lines.Bytes()); err != nil {
			log.Print(err)
		}
	}
	ctx, cancel = context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	err = g.Leave(ctx)
	<-shown
	return err
}

// show prints events until the process has left.
func show(g *group.Group, out io.Writer) {
	for {
		e, err := g.Receive(context.Background())
		if err != nil {
			return
		}
		switch e.Kind {
		case group.Message:
			_, _ = fmt.Fprintf(out, "%s: %q\n", e.From.Name, e.Data) // quoted, so that nobody can drive your terminal
		case group.NewView:
			_, _ = fmt.Fprintln(out, "*", e.View)
		case group.Excluded:
			_, _ = fmt.Fprintln(out, "* you were cut off, and may have missed something")
		}
	}
}
