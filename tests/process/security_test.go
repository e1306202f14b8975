//go:build unix

package process

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/pilha-go/pilha/internal/logevent"
)

func tempFile(t testing.TB, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func keygen(t testing.TB) string {
	p, status := script(t, "", "keygen")
	require.Equal(t, 0, status)
	return p.stdout.String()
}

func TestOnlyHoldersOfTheKeyGetIn(t *testing.T) {
	t.Parallel()
	key := keygen(t)
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	fromPowerShell, err := utf16.String(strings.TrimSpace(key) + "\r\n")
	require.NoError(t, err)
	c := newCluster(t)
	a := c.add("--key-file", tempFile(t, key)).start()
	b := c.add("--key-file", tempFile(t, fromPowerShell), "--join", a.bind).start()
	c.settle(a, b)
	require.Equal(t, "OK", b.ask("ESCREVER 1 7"))

	for _, joiner := range []struct {
		flags  []string
		status int
		says   string
	}{
		{nil, 3, "it requires a key, and none is set here"},
		{[]string{"--key-file", tempFile(t, keygen(t))}, 3, "it has another key"},
		{[]string{"--key-file", tempFile(t, "hunter2\n")}, 1, "make a key with keygen"},
		{[]string{"--key-file", tempFile(t, "")}, 1, "holds no key"},
		{[]string{"--key-file", filepath.Join(t.TempDir(), "missing")}, 1, "no such file"},
	} {
		s := c.add(append(joiner.flags, "--join", a.bind)...).start()
		assert.Equal(t, joiner.status, s.wait())
		assert.Contains(t, s.stderr.String(), joiner.says)
		assert.NotContains(t, s.stderr.String(), "hunter2")
	}
	assert.Equal(t, "view 3: a b", a.ask("VIEW"))
}

// talk sends text, and returns all that comes back until the server hangs up.
func (c *client) talk(t *testing.T, text string) string {
	require.NoError(t, c.send(text))
	replies, err := io.ReadAll(c.in)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	return string(replies)
}

func TestAPasswordGuardsEveryCommand(t *testing.T) {
	t.Parallel()
	s := newCluster(t).add("--password-file", tempFile(t, "\ufeffsésamo\r\n"), "--verbose").start()
	const shut = "ERR auth: this port needs a password; send AUTH and the password first"
	commands, replies := transcript(`
ESCREVER 1 5 => ` + shut + `
STATUS => ` + shut + `
FORCE YES => ` + shut + `
AUTH => ERR syntax: wrong number of arguments; use AUTH password
AUTH SÉSAMO => ERR auth: wrong password
LER 1 => ` + shut + `
auth sésamo => OK
LER 1 => 0
QUIT => OK
`)
	assert.Equal(t, replies, s.client().talk(t, commands))
	guesses := "AUTH a\nAUTH b\nAUTH c\nAUTH sésamo\nLER 1\n"
	assert.Equal(t, strings.Repeat("ERR auth: wrong password\n", 3), s.client().talk(t, guesses))

	assert.Equal(t, shut+"\n", s.client().talk(t, strings.Repeat("x", 20<<10)+"\nAUTH sésamo\n"),
		"a stranger is not read for long")
	assert.Equal(t, "OK\n0\nOK\n", s.client().talk(t, "AUTH sésamo\nLER "+strings.Repeat("0", 20<<10)+"\nQUIT\n"))

	known := s.client()
	reply, err := known.ask("AUTH sésamo")
	require.True(t, err == nil && reply == "OK")
	assert.Empty(t, s.client().talk(t, ""), "a stranger may not keep a connection")
	assert.Equal(t, "PONG\nOK\n", known.talk(t, "PING\nQUIT\n"))
	assert.NotContains(t, s.stderr.String(), "sésamo")
}

// certified returns the flags of a server whose port speaks TLS, and the authority behind its certificate.
func certified(t *testing.T) (flags []string, roots *x509.CertPool) {
	ca := newAuthority(t)
	return ca.issue(time.Hour, "pilha.test").flags(), ca.pool()
}

func TestTLSOnTheClientPort(t *testing.T) {
	t.Parallel()
	flags, roots := certified(t)
	s := newCluster(t, flags...).add("--password-file", tempFile(t, "p")).start()
	assert.Equal(t, "ERR auth: this port speaks TLS\n", s.client().talk(t, "AUTH p\nESCREVER 1 9\n"))
	assert.Equal(t, "-ERR auth: this port speaks TLS\r\n", s.client().talk(t, resp("AUTH", "p")))
	secure := tls.Client(s.client().Conn, &tls.Config{RootCAs: roots, ServerName: "pilha.test"})
	assert.Equal(t, "OK\n1\nOK\n", (&client{secure, bufio.NewReader(secure)}).talk(t, "AUTH p\nADD 1 1\nQUIT\n"))
}

func TestAWebPageCannotSendCommands(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.founderAndJoiners(1)
	s := c.servers[0]
	const longestLine = 1 << 20
	for _, path := range []string{"/", "/" + strings.Repeat("x", longestLine)} {
		body := strings.NewReader("\nESCREVER 1 666\n")
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+s.listen+path, body)
		require.NoError(t, err)
		conn := s.client()
		_ = conn.SetDeadline(time.Now().Add(patience))
		_ = request.Write(conn) // it may be hung up on halfway
		assert.NotContains(t, conn.talk(t, ""), "OK")
	}
	assert.Empty(t, s.client().talk(t, "GET / HTTP/1.0\r\n\r\nESCREVER 1 666\r\n"))
	assert.Equal(t, "0", s.ask("LER 1"))
}

func TestOneClientTooManyIsToldSo(t *testing.T) {
	t.Parallel()
	s := newCluster(t, "--max-clients", "20").add().start()
	var first *client
	for i := range 20 {
		conn := s.client()
		reply, err := conn.ask("PING")
		require.NoError(t, err)
		require.Equal(t, "PONG", reply)
		if i == 0 {
			first = conn
		}
	}
	assert.Regexp(t, "^ERR limit: the server has 20 clients already", s.client().talk(t, "PING\n"))
	assert.Regexp(t, "^-ERR limit: the server has 20 clients already.*\r\n$", s.client().talk(t, resp("PING")))
	s.awaitLog(event(logevent.ServerTooManyClients))
	status, err := first.ask("STATUS")
	require.NoError(t, err)
	assert.Contains(t, status, " clients=20")
	require.NoError(t, first.Close())
	await(t, "a free slot", func() bool { return s.ask("PING") == "PONG" })
}

func TestGarbageOnEveryPortChangesNothing(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"open": nil, "with a key": {"--key-file", tempFile(t, keygen(t))}} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, flags...)
			c.bootstrap(3)
			s, group := c.servers[0], c.flags[1]
			require.Equal(t, "OK", s.ask("ESCREVER 1 1"))
			before := s.status()

			text := func(s string) string { return string([]byte{byte(len(s))}) + s }
			handshake := "Pilha\x01" + text("plain") + "Pilha\x01" + text(group) + text(freeAddr())
			openings := []string{
				"", "Pilha", "Pilha\x01" + text("tls"), handshake,
				handshake + "\x01\x00\x00\x40\x00\x01",
				handshake + "\x01\x00\x00\x40\x01",
				handshake + "\x01\xff\xff\xff",
				"\x06\x83\xa5Nodes\xce\x00\x0f\xff\xff", "\x0a\x01\x3f\xff\xff", "\x09", "\xf4", // memberlist's
			}
			random := mathrand.NewChaCha8([32]byte{})
			for i := range 20 * len(openings) {
				noise := make([]byte, 1<<(i%16))
				_, _ = random.Read(noise)
				for _, to := range [][2]string{{"tcp", s.bind}, {"udp", s.bind}, {"tcp", s.listen}} {
					conn, err := net.Dial(to[0], to[1])
					require.NoError(t, err)
					_ = conn.SetDeadline(time.Now().Add(patience))
					_, _ = conn.Write(append([]byte(openings[i%len(openings)]), noise...)) // it may be hung up on
					if tcp, ok := conn.(*net.TCPConn); ok {
						_ = tcp.CloseWrite()
						_, err = io.Copy(io.Discard, conn)
						require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
					}
					_ = conn.Close()
				}
			}
			assert.Equal(t, before, s.status())
			assert.Equal(t, "2", c.servers[1].ask("ADD 1 1"))
		})
	}
}
