package main

import (
	"bufio"
	"crypto/rand"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
)

func TestAVisitorSpeaksAndLeaves(t *testing.T) {
	// A member of the test's own says where the room is.
	cfg := group.Config{Name: "host", Bind: "127.0.0.1:0", Group: rand.Text()}
	host, err := group.Join(t.Context(), group.Causal(cfg))
	require.NoError(t, err)
	defer func() { assert.NoError(t, host.Close()) }()
	cfg.Seeds = []string{host.Self().Addr.String()}

	ana, rui := cfg, cfg
	ana.Name, rui.Name = "ana", "rui"
	keyboard, typist := io.Pipe()
	screen, out := io.Pipe()
	ended := make(chan error, 1)
	go func() { ended <- chat(ana, keyboard, out) }()
	lines := bufio.NewScanner(screen)
	next := func() string {
		lines.Scan()
		return lines.Text()
	}
	require.Equal(t, "* view 3: host ana", next())

	require.NoError(t, chat(rui, strings.NewReader("olá\n"), io.Discard))
	assert.Equal(t, "* view 5: host ana rui", next())
	assert.Equal(t, `rui: "olá"`, next())
	assert.Equal(t, "* view 6: host ana", next())
	require.NoError(t, typist.Close())
	assert.NoError(t, <-ended)
}
