package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

const (
	refreshEvery = time.Second
	clearScreen  = "\x1b[H\x1b[2J"
)

// monitor is the monitor tool. It redraws a terminal, and on any other output adds one report after another.
func (f *flags) monitor(ctx context.Context) error {
	secure, password, err := f.Credentials()
	if err != nil {
		return err
	}
	cfg := kv.ClientConfig{Addrs: []string{f.From}, Password: password, TLS: secure, Timeout: f.Timeout}
	client, err := kv.Dial(ctx, cfg)
	if err != nil {
		return server.ExplainDialError(err, "monitor's argument")
	}
	defer func() { _ = client.Close() }() // it has written nothing
	for {
		asking, cancel := context.WithTimeout(ctx, refreshEvery)
		placements := client.Placements(asking)
		cancel()
		if ctx.Err() != nil {
			return nil
		}
		var text strings.Builder
		report(&text, placements)
		screen := text.String() + "\n"
		if width, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil && height > 2 && !f.Once {
			screen = clearScreen + fit(text.String(), width, height)
		}
		_, err := os.Stdout.WriteString(screen)
		if err != nil || f.Once {
			return err
		}
		select {
		case <-time.After(refreshEvery):
		case <-ctx.Done():
			return nil
		}
	}
}

// fit cuts text to the size of a terminal.
func fit(text string, width, height int) string {
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	if more := len(lines) - (height - 2); more > 1 {
		lines = append(lines[:height-2], fmt.Sprintf("... and %d more lines; --once prints all", more))
	}
	for i, line := range lines {
		runes := []rune(line)
		lines[i] = string(runes[:min(len(runes), width)])
	}
	return strings.Join(lines, "\n") + "\n"
}
