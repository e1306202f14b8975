//go:build unix

package process

import (
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

// transcript splits lines of "command => reply" into the two sides.
func transcript(text string) (commands, replies string) {
	for line := range strings.Lines(strings.TrimLeft(text, "\n")) {
		command, reply, answered := strings.Cut(strings.TrimSuffix(line, "\n"), " => ")
		commands += command + "\n"
		if answered {
			replies += reply + "\n"
		}
	}
	return commands, replies
}

var goodCommands, goodReplies = transcript(`
# a comment
LER 0 => 0
ESCREVER 3 42 => OK

read 003 => 42
Write 1023 -9223372036854775808 => OK
LER 1023 => -9223372036854775808
ADD 3 -2 => 40
CAS 3 41 7 => FAIL 40
CAS 3 40 7 => OK
LER 3 => 7
PING => PONG
VISTA => view 1: a
STACK => transport gossip reliable vsync sequencer statetransfer propagation/atomic control register
`)

func TestAScriptGivesTheSameRepliesCleanOrSavedOnWindows(t *testing.T) {
	t.Parallel()
	crlf := strings.TrimSuffix(strings.ReplaceAll(goodCommands, "\n", "\r\n"), "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	require.NoError(t, err)
	for _, input := range []string{goodCommands, "\ufeff" + crlf, utf16} {
		p, status := script(t, input, "--name", "a", "--bind", freeAddr())
		assert.Equal(t, goodReplies, p.stdout.String())
		assert.Equal(t, 0, status)
	}
}

func TestBadCommandsNameTheCauseAndChangeNothing(t *testing.T) {
	t.Parallel()
	commands, replies := transcript(`
ESCREVER 1 9223372036854775807 => OK
APAGAR 1 => ERR syntax: unknown command "APAGAR"; HELP lists the commands
escrever 1 => ERR syntax: wrong number of arguments; use ESCREVER x y
WRITE 1 2 3 => ERR syntax: wrong number of arguments; use WRITE x y
ESCREVER 1 2.5 => ERR syntax: "2.5" is not a whole decimal number
ESCREVER 1 9223372036854775808 => ERR range: "9223372036854775808" does not fit in a signed 64-bit integer
ESCREVER 8 1 => ERR range: there is no register 8; use 0 to 7
LER -1 => ERR range: there is no register -1; use 0 to 7
ADD 1 1 => ERR range: 9223372036854775807 plus 1 overflows a 64-bit register; it is unchanged
ESCREVER 1 ` + strings.Repeat("0", 1<<20) + ` => ERR limit: the line is longer than 1048576 bytes, and was skipped
STATUS now => ERR syntax: STATUS takes no arguments
@b LER 1 => ERR syntax: only a server started with --replicas can name its replicas
LER 1 => 9223372036854775807
SAIR => OK
LER 1
`)
	p, status := script(t, commands, "--registers", "08", "--bind", freeAddr())
	assert.Equal(t, replies, p.stdout.String())
	assert.Equal(t, 1, status)
}

func TestReplicasInOneProcess(t *testing.T) {
	t.Parallel()
	commands, replies := transcript(`
VIEW => view 1: a b c
ESCREVER 3 42 => OK
@b LER 3 => 42
KILL a => OK
@a LER 3 => ERR unavailable: a has been killed; START a brings it back
@C ADD 3 1 => 43
START a => OK
START a => ERR range: a is running already
@a LER 3 => 43
@a VIEW => view 4: b c a
@d LER 3 => ERR syntax: there is no replica "d"; choose from a b c
`)
	p, _ := script(t, commands, "--replicas", "3")
	assert.Equal(t, replies, p.stdout.String())
}

func TestWrongUsageExits2(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		`--mode must be one of "atomic","besteffort"`: {"--mode", "fast"},
		"unknown flag --jion":                         {"--jion", "a"},
		"--registers must be from 1 to 134217728":     {"--registers", "134217729"},
		"--expect: expected a whole number from 1 up": {"--expect", "0"},
		"--registers: expected a whole number":        {"--registers", "0x10"},
		"--join is empty":                             {"--join", ""},
		"--listen and --http need ports of their own": {"--listen", "127.0.0.1:7000", "--bind", "127.0.0.1:7000"},
		`--bind: "7946" is not HOST:PORT`:             {"--bind", "7946"},
		`--join: "a:b" does not end in a port`:        {"--join", "a:b"},
		"--replicas runs a whole group by itself":     {"--replicas", "3", "--expect", "3"},
		`--name: the name "a b" has a blank`:          {"--name", "a b"},
		`unknown command "serve"`:                     {"serve"},
		"add --key-file, or --insecure":               {"--bind", "0.0.0.0:7946"},
		"add --password-file, or --insecure":          {"--listen", ":7000"},
		"--tls-cert and --tls-key go together":        {"--listen", "127.0.0.1:0", "--tls-cert", "cert.pem"},
		"so they need --listen":                       {"--password-file", "password"},
		"are for commands that talk to a server":      {"--tls-ca", "ca.pem"},
		"--timeout must be above zero":                {"--timeout", "0s"},
	} {
		p, status := script(t, "", args...)
		assert.Equal(t, 2, status, want)
		assert.Contains(t, p.stderr.String(), want)
		assert.Empty(t, p.stdout.String())
	}
}

func TestFlagsComeFromTheEnvironmentToo(t *testing.T) {
	t.Parallel()
	p := launch(t, strings.NewReader("LER 0\nSTATUS"),
		"env", "PILHA_MODE=besteffort", "PILHA_NAME=x", "PILHA_BIND="+freeAddr(), binary)
	require.Equal(t, 0, p.wait())
	const want = `^0\nname=x state=serving mode=besteffort view=1 members=1 leader=x applied=0 digest=[0-9a-f]{16} `
	assert.Regexp(t, want, p.stdout.String())
	assert.Equal(t, 2, launch(t, nil, "env", "PILHA_JOIN=", binary).wait())
}

func TestStatusDoesNotWaitForTheCommandBehindIt(t *testing.T) {
	t.Parallel()
	input := strings.NewReader("STATUS\nLER 0\n")
	p := launch(t, input, binary, "--bind", freeAddr(), "--expect", "2", "--timeout", "1h")
	await(t, "the reply", func() bool { return strings.Contains(p.stdout.String(), "state=joining") })
}

func TestAPortInUseIsNamedAndTheGroupNeverHearsOfIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.founderAndJoiners(1)
	a := c.servers[0]
	for flag, taken := range map[string]string{"--bind": a.bind, "--listen": a.listen} {
		s := c.add("--join", a.bind, flag, taken).start()
		assert.Equal(t, 1, s.wait())
		assert.Contains(t, s.stderr.String(), taken+": bind: address already in use; choose another with "+flag)
	}
	assert.Equal(t, "view 1: a", a.ask("VIEW"))
}

func TestAJoinerWithoutBindTakesAFreePortAndLeavesAtTheEndOfItsScript(t *testing.T) {
	t.Parallel()
	if ln, err := net.Listen("tcp", "127.0.0.1:7946"); err == nil { // otherwise it is taken already
		defer func() { _ = ln.Close() }()
	}
	c := newCluster(t)
	c.founderAndJoiners(1)
	a := c.servers[0]
	p, status := script(t, "ESCREVER 1 5\n", slices.Concat(c.flags, []string{"--join", a.bind})...)
	assert.Equal(t, 0, status)
	assert.Equal(t, "OK\n", p.stdout.String())
	assert.Equal(t, "5", a.ask("LER 1"))
	assert.Equal(t, "view 4: a", a.ask("VIEW"))
}

func TestWithListenTheEndOfInputAndAClientsQuitLeaveItServing(t *testing.T) {
	t.Parallel()
	s := newCluster(t).add()
	s.proc = launch(t, strings.NewReader("ESCREVER 9 9\n"), s.argv...)
	await(t, "the script's reply", func() bool { return s.stdout.String() == "OK\n" })

	conn := s.client()
	require.NoError(t, conn.send(goodCommands+"QUIT\nESCREVER 9 0\n"))
	replies, err := io.ReadAll(conn)
	require.NoError(t, err)
	assert.Equal(t, goodReplies+"OK\n", string(replies))
	assert.Equal(t, "9", s.ask("LER 9"))
	s.signal(syscall.SIGTERM)
	assert.Equal(t, 0, s.wait())
}
