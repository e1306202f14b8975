//go:build unix

package process

import (
	"crypto/tls"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/internal/logevent"
)

const year = 365 * 24 * time.Hour

// hangUp sends SIGHUP, and waits for the log to say text once more.
func (s *server) hangUp(text string) {
	before := strings.Count(s.stderr.String(), text)
	s.signal(syscall.SIGHUP)
	await(s.t, "the log to say "+text, func() bool { return strings.Count(s.stderr.String(), text) > before })
}

func rewrite(t *testing.T, path, content string) {
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
}

func TestTheKeyIsReplacedUnderLoadWithoutAViewChange(t *testing.T) {
	t.Parallel()
	old, fresh := keygen(t), keygen(t)
	file := tempFile(t, old)
	c := newCluster(t, "--key-file", file, "--suspect-after", "10s", "--verbose")
	c.bootstrap(3)
	view := c.servers[0].ask("VIEW")
	load := c.startLoad(c.servers, 1, increments(20))
	for _, keys := range []string{old + "# the next\r\n" + fresh, fresh + old, fresh} {
		rewrite(t, file, keys)
		for _, s := range c.servers {
			s.hangUp(event(logevent.ServerSecretsReloaded))
			load.progress(200)
		}
	}
	load.checkCount(c.servers...)
	assert.Zero(t, load.unknown.Load())
	assert.Equal(t, view, c.servers[0].ask("VIEW"))

	stale := c.add("--key-file", tempFile(t, old), "--join", c.servers[0].bind).start()
	assert.Equal(t, 3, stale.wait())
	joiner := c.add("--join", c.servers[0].bind).start()
	c.converge(c.without(stale)...)
	// It is told of the others' ports by gossip, which must have the new key too.
	joiner.awaitLog("Initiating push/pull")
	await(t, "gossip to answer", func() bool {
		return strings.Contains(c.servers[0].stderr.String(), "Stream connection from")
	})
	assert.NotContains(t, joiner.stderr.String(), "could decrypt")
}

func TestAMemberThatKeepsARemovedKeyLosesItsLinks(t *testing.T) {
	t.Parallel()
	old, fresh := keygen(t), keygen(t)
	file := tempFile(t, fresh+old)
	c := newCluster(t)
	a, b := c.add("--key-file", file), c.add("--key-file", file)
	left := c.add("--key-file", tempFile(t, old+fresh))
	c.bootstrap(3)
	rewrite(t, file, fresh)
	a.hangUp(event(logevent.ServerSecretsReloaded))
	b.hangUp(event(logevent.ServerSecretsReloaded))
	c.settle(a, b)
	left.awaitLog("it does not accept this server's key")
}

func TestSIGHUPChangesAllSecretsOrNone(t *testing.T) {
	t.Parallel()
	key, password := tempFile(t, keygen(t)), tempFile(t, "first")
	s := newCluster(t).add("--key-file", key, "--password-file", password).start()
	known := s.client()
	known.exchange(t, "AUTH first\n", "OK\n")

	rewrite(t, password, "second")
	rewrite(t, key, "not a key")
	s.hangUp(event(logevent.ServerSecretsKept))
	assert.Contains(t, s.stderr.String(), "--key-file: key 1 of")
	assert.Equal(t, "OK", s.ask("AUTH first"))

	rewrite(t, key, keygen(t))
	s.hangUp(event(logevent.ServerSecretsReloaded))
	assert.Equal(t, "OK", s.ask("AUTH second"))
	assert.Equal(t, "ERR auth: wrong password", s.ask("AUTH first"))
	known.exchange(t, "PING\n", "PONG\n")
}

func TestACertificateIsWarnedOfAndRenewedInPlace(t *testing.T) {
	t.Parallel()
	ca, web := newAuthority(t), freeAddr()
	files := ca.issue(-time.Hour, "pilha.test")
	s := newCluster(t, files.flags()...).add("--http", web).start()
	s.useTLS(&tls.Config{RootCAs: ca.pool(), ServerName: "pilha.test"})
	s.awaitLog(event(logevent.ServerCertificateExpired))
	expiry := func() time.Time {
		return time.Unix(int64(metric(t, web, "tls_certificate_expiry_timestamp_seconds")), 0)
	}
	assert.True(t, expiry().Before(time.Now()))

	files.replaceWith(t, ca.issue(24*time.Hour, "pilha.test"))
	s.awaitLog(event(logevent.ServerCertificateExpiring))
	assert.Equal(t, "PONG", s.ask("PING"))
	assert.True(t, expiry().After(time.Now()))

	rewrite(t, files.cert, "half written")
	s.awaitLog(event(logevent.ServerCertificateUnusable))
	assert.Equal(t, "PONG", s.ask("PING"))
}

func TestAClientNeedsACertificateOfTheAuthority(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	own := ca.issue(year, "localhost")
	s := newCluster(t, own.flags()...).add("--tls-client-ca", ca.file).start()
	s.awaitLog(event(logevent.ServerNewView))
	addr := strings.Replace(s.listen, "127.0.0.1", "localhost", 1)
	status := func(flags ...string) (*proc, int) {
		return script(t, "", append([]string{"status", addr}, flags...)...)
	}

	p, exit := status(append(ca.issue(year).flags(), "--tls-ca", ca.file)...)
	assert.Equal(t, 0, exit, p.stderr.String())
	p, exit = status(own.flags()...) // as a check of its health does, in the server's own environment
	assert.Equal(t, 0, exit, p.stderr.String())

	for _, stranger := range [][]string{nil, newAuthority(t).issue(year).flags()} {
		p, exit = status(append(stranger, "--tls-ca", ca.file)...)
		assert.Equal(t, 1, exit)
		assert.Contains(t, p.stderr.String(), "give --tls-cert and --tls-key")
	}
	s.awaitLog(event(logevent.ServerHandshakeFailed))
}

func TestTheKVClientReachesServersWhoseCertificatesHaveOnlyNames(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	c := newKVCluster(t, false)
	for _, name := range []string{"localhost", "localhost", "c", "elsewhere"} { // shared; its own; wrong
		c.add(ca.issue(year, name).flags()...).useTLS(&tls.Config{RootCAs: ca.pool(), ServerName: name})
	}
	c.bootstrap(4)
	addr := strings.Replace(c.servers[0].listen, "127.0.0.1", "localhost", 1)

	monitor := launch(t, nil, kvBinary, "monitor", addr, "--once", "--tls-ca", ca.file)
	require.Equal(t, 0, monitor.wait())
	const refusal = `cannot use a server server=d .*(valid for elsewhere|cannot validate certificate)`
	assert.Regexp(t, refusal, monitor.stderr.String())

	client, err := kv.Dial(t.Context(), kv.ClientConfig{Addrs: []string{addr}, TLS: &tls.Config{RootCAs: ca.pool()}})
	require.NoError(t, err)
	defer func() { _ = client.Close() }()
	assert.Len(t, client.Placements(t.Context()), 3)
	c.servers[0].kill()
	c.settle(c.servers[1:]...)
	for i := range 50 {
		require.NoError(t, client.Set(t.Context(), []byte(strconv.Itoa(i)), nil))
	}
}
