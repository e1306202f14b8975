//go:build unix

package process

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachModeOnTheConsole(t *testing.T) {
	t.Parallel()
	var hundred strings.Builder
	for n := range 100 {
		fmt.Fprintf(&hundred, "ESCREVER 1 %d => OK\n", n+1)
	}
	for flags, transcript := range map[string]string{
		"primary": `
			@a ADD 1 5 => 5
			@c LER 1 => 5
			LER 1 WITHIN versions=1 => ERR syntax: only a lazy replica
			@b ESCREVER 1 6 => ERR unavailable: this replica takes no writes; send them to the master, a
			KILL a => OK
			@b ADD 1 1 => 6`,
		"lazy --refresh demand": hundred.String() + `@b LER 1 => 0
			@b LER 1 WITHIN age=1h => 0
			@b COST 1 WITHIN versions=10 => 90
			@b ler 1 within VERSIONS=10 => 90
			@b LER 1 => 90
			@b READ 1 WITHIN versions=10 age=1h delta=5 => 95
			@b LER 1 WITHIN age=0 => 100
			@b LER 1 WITHIN => ERR syntax
			@b LER 1 WITHIN versions=-1 => ERR syntax
			@b LER 1 WITHIN age=5 => ERR syntax
			@b LER 1 WITHIN delta=1 delta=2 => ERR syntax: delta is given twice
			@b LER 5000 WITHIN delta=1 => ERR range
			BACKUP BEGIN => ERR syntax`,
		"quorum": `
			@a ESCREVER 1 5 => OK
			ADD 1 1 => ERR syntax: a quorum can read a register or write it
			KILL a => OK
			@c LER 1 => 5
			START a => OK
			KILL b => OK
			@a LER 1 => 5
			KILL c => OK
			@a LER 1 => ERR unavailable: no quorum is in reach`,
		"preventive --max-delay 1m": `
			@a ADD 1 5 => 5
			@b CAS 1 5 6 => OK
			KILL a => OK
			@c ADD 1 1 => 7`,
		"optimistic --resolve additive": `
			KILL a => OK
			KILL b => OK
			ADD 1 5 => 5
			ADD 1 9223372036854775807 => ERR range
			CAS 1 5 6 => ERR syntax: a CAS could succeed on two
			START a => OK
			@a LER 1 => 5`,
	} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			converse(t, binary, transcript, strings.Fields("--replicas 3 --mode "+flags)...)
		})
	}
}

func TestFlagsThatCannotWorkTogetherAreRefusedWithTheReason(t *testing.T) {
	t.Parallel()
	for flags, reason := range map[string]string{
		"--mode lazy --data d":                          "does not go with --data: its replicas hold writes back",
		"--mode optimistic --data d":                    "does not go with --data",
		"--mode quorum":                                 "give --expect or --total-weight",
		"--mode quorum --expect 4 --write-weight 2":     "2W > N",
		"--mode quorum --expect 3 --read-weight 1":      "R + W > N",
		"--mode quorum --total-weight 3 --weight 4":     "exceed the total",
		"--refresh asap":                                "--refresh is for --mode lazy, not atomic",
		"--mode lazy --refresh often":                   "is no strategy",
		"--mode lazy --refresh demand+wait":             "wait needs a strategy",
		"--mode preventive --max-delay 0":               "above zero",
		"--mode optimistic --resolve newest":            "must be latest",
		"--mode besteffort --resolve max --replicas 16": "is for --mode optimistic",
	} {
		p := launch(t, nil, append([]string{binary}, strings.Fields(flags)...)...)
		assert.Equal(t, 2, p.wait(), flags)
		assert.Contains(t, p.stderr.String(), reason)
	}
}

func TestAJoinerOfAnotherModeIsToldBoth(t *testing.T) {
	t.Parallel()
	pairs := [][2]string{
		{"quorum", "atomic"},
		{"lazy", "optimistic"},
		{"optimistic", "quorum"},
		{"primary", "preventive"},
	}
	for _, modes := range pairs {
		t.Run(modes[0], func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			a := c.add("--mode", modes[0], "--expect", "1").start()
			c.settle(a)
			b := c.add("--mode", modes[1], "--join", a.bind).start()
			assert.Equal(t, 3, b.wait())
			refusal := fmt.Sprintf("mode is %q here but %q in the group", modes[1], modes[0])
			assert.Contains(t, b.stderr.String(), refusal)
		})
	}
}

func TestAServerThatWaitsForVotesTakesForget(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "--mode", "quorum")
	c.startTogether(3)
	c.agree(c.servers, "group")
	a, lost := c.servers[0], c.servers[2]
	require.Equal(t, "OK", a.ask("ESCREVER 1 7"))
	lost.kill()
	successor := c.add("--join", a.bind).start()
	await(t, "it to take FORGET", func() bool {
		return successor.status()["members"] == "3" && successor.ask("FORGET c") == "OK"
	})
	c.agree(c.without(lost), "group")
	a.kill()
	assert.Equal(t, "7", successor.ask("LER 1"))
}

func TestEachModeOutlivesAFreezeAndARestart(t *testing.T) {
	t.Parallel()
	for _, mode := range strings.Fields("primary lazy quorum preventive optimistic") {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "--mode", mode)
			c.startTogether(3)
			c.agree(c.servers, "group")
			writer := c.servers[0]
			if leader := writer.status()["leader"]; leader != "-" {
				writer = c.named(leader)
			}
			frozen, killed := c.without(writer)[0], c.without(writer)[1]
			frozen.freeze()
			require.Equal(t, "OK", writer.ask("ESCREVER 1 7"))
			frozen.signal(syscall.SIGCONT)
			c.agree(c.servers, "group", "applied", "digest")
			killed.kill()
			c.agree(c.without(killed), "group")
			require.Equal(t, "OK", writer.ask("ESCREVER 2 8"))
			killed.start()
			c.agree(c.servers, "group", "applied", "digest")
			killed.client().exchange(t, "LER 1\nLER 2\n", "7\n8\n")
		})
	}
}
