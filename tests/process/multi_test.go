//go:build unix

package process

import (
	"io"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const execAborted = "EXECABORT Transaction discarded because of previous errors."

func TestMULTIAppliesAllOfItsCommandsOrNone(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"atomic", "besteffort", "primary", "lazy", "preventive"} {
		converse(t, binary, `
			MULTI => OK
			ADD 5 100 => QUEUED
			PING => QUEUED
			MULTI => ERR syntax: MULTI calls can not be nested
			CAS 5 1 2 => QUEUED
			LER 5 => QUEUED
			EXEC => 100 PONG "FAIL 100" 100
			MULTI => OK
			ADD 5 1 => QUEUED
			DISCARD => OK
			EXEC => ERR syntax: EXEC without MULTI
			DISCARD => ERR syntax: DISCARD without MULTI
			MULTI => OK
			ADD 5 1 => QUEUED
			ADD 1024 1 => ERR range
			EXEC => `+execAborted+`
			MULTI => OK
			ADD 5 1 => QUEUED
			FORCE YES => ERR syntax
			EXEC => `+execAborted+`
			MULTI => OK
			ADD 5 1 => QUEUED
			ADD 5 `+strings.Repeat("0", 1<<20)+` => ERR limit
			EXEC => `+execAborted+`
			MULTI now => ERR syntax
			ADD 5 1 => ERR syntax
			DISCARD => OK
			@z MULTI => ERR syntax
			ADD 5 1 => ERR syntax
			DISCARD => OK
			LER 5 => 100`, "--replicas", "1", "--mode", mode)
	}
}

func TestMULTIIsRefusedWholeWhereItCannotBeAtomic(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		argv               []string
		write, read, value string
	}{
		{[]string{binary, "--mode", "quorum"}, "ESCREVER 1 5", "LER 1", "0"},
		{[]string{binary, "--mode", "optimistic"}, "ADD 1 5", "LER 1", "0"},
		{[]string{kvBinary}, "SET k v", "GET k", "(nil)"},
	} {
		input := strings.Join([]string{"MULTI", c.write, "EXEC", "MULTI", c.write, "DISCARD", c.read}, "\n")
		p := launch(t, strings.NewReader(input), append(c.argv, "--replicas", "1")...)
		assert.Equal(t, 1, p.wait())
		replies := strings.Split(p.stdout.String(), "\n")
		assert.Regexp(t, `^ERR syntax: MULTI is refused.*transaction=False`, replies[1])
		assert.Regexp(t, `^EXECABORT .*transaction=False`, replies[2])
		assert.Equal(t, c.value, replies[6])
	}
}

func TestAMULTIThatCannotBeServedAppliesNothing(t *testing.T) {
	t.Parallel()
	input := "KILL a\nKILL b\nMULTI\nADD 1 1\nLER 1\nEXEC\nLER 1\n"
	p, _ := script(t, input, "--replicas", "3", "--mode", "besteffort")
	assert.Regexp(t, `QUEUED\nEXECABORT Transaction discarded because of: unavailable: .*\n0\n$`, p.stdout.String())
}

func TestMULTIOnTheGraph(t *testing.T) {
	t.Parallel()
	converse(t, graphBinary, `
		MULTI => OK
		NODE a P => QUEUED
		NODE b P => QUEUED
		FIND P => QUEUED
		EXEC => OK OK ["a","b"]
		MULTI => OK
		NODE c P => QUEUED
		COMMIT => ERR syntax
		EXEC => `+execAborted+`
		BEGIN => OK
		MULTI => ERR syntax
		NODE c P => ERR syntax
		DISCARD => OK
		COMMIT => OK
		FIND P => ["a","b"]`, "--replicas", "1")
	p := launch(t, strings.NewReader("MULTI\nNODE a P\nEDGE e a T none\nEXEC\nGET a\n"), graphBinary, "--replicas", "1")
	p.wait()
	assert.Regexp(t, `EXECABORT .*range: .*command 2, EDGE\)\nnull\n$`, p.stdout.String())
}

func TestNobodySeesPartOfAMULTI(t *testing.T) {
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		c.bootstrap(3)
		load := c.startLoad(c.servers, 2, func(l *load, conn *client) error {
			if err := conn.send("MULTI\nADD 1 1\nADD 2 -1\nEXEC\n"); err != nil {
				return err
			}
			var reply string
			for range 4 {
				reply, _ = conn.reply()
			}
			first, second, _ := strings.Cut(reply, " ")
			if _, err := strconv.Atoi(first); err == nil && assert.Equal(t, "-"+first, second) {
				l.acked.Add(1)
			}
			return nil
		})
		load.progress(500)
		load.finish()
	})
}

func TestHELLO(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false, "--password-file", tempFile(t, "secret"))
	conn := c.add().start().client()
	skipToModules := func() string {
		var all string
		for !strings.HasSuffix(all, "modules\r\n*0\r\n") {
			line, err := conn.in.ReadString('\n')
			require.NoError(t, err)
			all += line
		}
		return all
	}
	refused := func(command, want string) {
		require.NoError(t, conn.send(command))
		reply, err := conn.reply()
		require.NoError(t, err)
		assert.Regexp(t, want, reply)
	}
	refused(resp("HELLO", "3"), "^-NOAUTH ")
	refused(resp("HELLO", "4"), "^-NOPROTO ")
	refused(resp("HELLO", "3", "AUTH", "default"), "^-ERR Syntax error")
	refused(resp("HELLO", "3", "AUTH", "default", "wrong"), "^-WRONGPASS ")
	refused(resp("HELLO", "3", "AUTH", "root", "secret"), "^-WRONGPASS ")
	refused(resp("GET", "k"), "^-ERR auth: ")

	require.NoError(t, conn.send(resp("HELLO", "3", "AUTH", "default", "secret", "SETNAME", "n")))
	assert.Regexp(t, `(?s)^%7\r\n.*proto\r\n:3\r\n`, skipToModules())
	conn.exchange(t, resp("GET", "k")+resp("MGET", "k")+resp("CONFIG", "GET", "save"),
		"_\r\n*1\r\n_\r\n%1\r\n$4\r\nsave\r\n$0\r\n\r\n")
	require.NoError(t, conn.send(resp("HELLO", "2")))
	assert.Regexp(t, `(?s)^\*14\r\n.*proto\r\n:2\r\n`, skipToModules())
	conn.exchange(t, resp("GET", "k"), "$-1\r\n")
	conn.exchange(t, resp("MULTI"), "+OK\r\n")
	refused(resp("HELLO", "3"), "^-ERR syntax: MULTI is refused")

	guess := resp("HELLO", "3", "AUTH", "default", "wrong")
	guesser := c.servers[0].client()
	require.NoError(t, guesser.send(strings.Repeat(guess, 4)))
	replies, _ := io.ReadAll(guesser.in)
	assert.Equal(t, 3, strings.Count(string(replies), "WRONGPASS"))
}

func TestAMULTIOverItsLimitsIsAborted(t *testing.T) {
	t.Parallel()
	padded := "ADD 1 " + strings.Repeat("0", 600<<10) + "1\n"
	for _, commands := range []string{strings.Repeat("ADD 1 1\n", 4097), padded + padded} {
		p, _ := script(t, "MULTI\n"+commands+"EXEC\nLER 1\n", "--replicas", "1")
		assert.Regexp(t, `QUEUED\nERR limit: .*\nEXECABORT .*limit: .*\n0\n$`, p.stdout.String())
	}
}
