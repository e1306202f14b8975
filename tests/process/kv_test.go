//go:build unix

package process

import (
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/kv"
)

// A kvCluster is kvservers, which have no views to agree on.
type kvCluster struct{ *cluster }

func newKVCluster(t *testing.T, durable bool, flags ...string) kvCluster {
	c := newCluster(t, flags...)
	c.program, c.durable = kvBinary, durable
	return kvCluster{c}
}

// bothTables runs a test in memory and on disk, on n equal servers.
func bothTables(t *testing.T, n int, test func(t *testing.T, c kvCluster)) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		c := newKVCluster(t, durable)
		c.bootstrap(n)
		test(t, c)
	})
}

func (c kvCluster) bootstrap(n int) {
	c.startTogether(n)
	c.settle(c.servers...)
}

// settle waits until the servers reach just each other, and every partition has as many holders
// as it can.
func (c kvCluster) settle(servers ...*server) {
	c.t.Helper()
	c.agree(servers, "group")
	await(c.t, "the partitions to settle", func() bool {
		held := 0
		for _, s := range servers {
			status := s.status()
			n, _ := strconv.Atoi(status["partitions"])
			held += n
			if len(servers) > 1 && status["underreplicated"] != "0" {
				return false
			}
		}
		return held == 256*min(len(servers), 2)
	})
}

func dialKV(t *testing.T, cfg kv.ClientConfig, servers ...*server) *kv.Client {
	t.Helper()
	for _, s := range servers {
		_ = s.client().Close() // it listens
		cfg.Addrs = append(cfg.Addrs, s.listen)
	}
	client, err := kv.Dial(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func resp(words ...string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "*%d\r\n", len(words))
	for _, word := range words {
		text.WriteString(bulk(word))
	}
	return text.String()
}

func bulk(word string) string { return "$" + strconv.Itoa(len(word)) + "\r\n" + word + "\r\n" }

// exchange sends commands while it reads their replies, and requires those.
func (c *client) exchange(t *testing.T, commands, replies string) {
	t.Helper()
	sent := make(chan error, 1)
	go func() { sent <- c.send(commands) }()
	got := make([]byte, len(replies))
	n, err := io.ReadFull(c.in, got)
	if string(got) != replies { // they may be too long to print
		t.Fatalf("%v\n got %.300q\nwant %.300q", err, got[:n], replies)
	}
	require.NoError(t, <-sent)
}

func TestTheKVConsole(t *testing.T) {
	t.Parallel()
	converse(t, kvBinary, `
		GET city => (nil)
		SET city Lisboa # a comment => OK
		@b get city => Lisboa
		@c SET "two words" "São\tPaulo # \xff" => OK
		GET "two words" => "São\tPaulo # \xff"
		MSET a "x y" b "" c "(nil)" d "ERR no" => OK
		@b GET a => x y
		@b MGET a b c d e => "x y" "" "(nil)" "ERR no" (nil)
		EXISTS a b e a => 3
		CAS city Porto Faro => 0
		CAS city Lisboa Faro => 1
		CAS e "" x => 0
		CAS b "" x => 1
		@c DEL a a e b => 2
		MGET a b city => (nil) (nil) Faro
		SET a => ERR syntax: wrong number of arguments; use SET key value
		SET a 1 EX 5 => ERR syntax: SET takes a key and a value, and no options
		MSET a 1 b => ERR syntax
		SET a "open => ERR syntax
		MSET a 1 `+strings.Repeat("k", kv.MaxKey+1)+` 2 => ERR limit: a key has at most 65536 bytes
		GET a => (nil)
		FORCE YES => ERR syntax
		FORGET b => ERR
		KILL b => OK
		SET city Braga => OK
		START b => OK
		@b GET city => Braga
		STACK => memtable transport gossip reliable mesh control hlc repair partition kv
	`, "--replicas", "3", "--group", t.Name())
}

func TestKVRepliesAsRedisDoes(t *testing.T) {
	bothTables(t, 2, func(t *testing.T, c kvCluster) {
		binary := "\x00\r\n\xff\"$-1"
		conn := c.servers[0].client()
		conn.exchange(t,
			resp("GET", binary)+resp("SET", binary, binary)+
				resp("MSET", "", "", "k", "v")+resp("MGET", binary, "none", "")+
				resp("EXISTS", "k", "k", "none")+
				resp("CAS", "k", "v", "w")+resp("CAS", "k", "v", "w")+resp("DEL", "k", "none"),
			"$-1\r\n+OK\r\n+OK\r\n*3\r\n"+bulk(binary)+"$-1\r\n"+bulk("")+":2\r\n:1\r\n:0\r\n:1\r\n")
		conn.exchange(t, resp("INFO", "keyspace"), bulk("# Keyspace\r\ndb0:keys=2,expires=0,avg_ttl=0\r\n"))
		assert.Regexp(t, "(?s)# Server\r\nversion:.*\r\n\r\n# Replication\r\nname:a\r\n.*\r\nkeys:2\r\n",
			conn.talk(t, resp("INFO")+resp("QUIT")))
	})
}

func TestAKVServerThatHasNotJoinedSaysWhy(t *testing.T) {
	t.Parallel()
	s := newKVCluster(t, false, "--timeout", "300ms").add("--join", freeAddr()).start()
	await(t, "the reason", func() bool { return strings.Contains(s.ask("SET k v"), "is unreachable") })
}

// Large replies make the server read in instalments.
func TestAPipelineKeepsItsOrderPastLargeValues(t *testing.T) {
	bothTables(t, 3, func(t *testing.T, c kvCluster) {
		var commands, replies strings.Builder
		values := make([]string, 7)
		for i := range 150 {
			key := strconv.Itoa(i % len(values))
			values[i%len(values)] = strings.Repeat(strconv.Itoa(i%10), 1+i%4*100_000)
			commands.WriteString(resp("SET", key, values[i%len(values)]))
			replies.WriteString("+OK\r\n")
			if i >= len(values) && i%5 == 0 {
				for range 3 {
					commands.WriteString(resp("MGET", "0", "1", "2", "3", "4", "5", "6"))
					replies.WriteString(resp(values...))
				}
				values[0] = key
				commands.WriteString(resp("DEL", "0") + resp("SET", "0", key) + resp("GET", "0"))
				replies.WriteString(":1\r\n+OK\r\n" + bulk(key))
			}
		}
		c.servers[0].client().exchange(t, commands.String(), replies.String())
	})
}

func TestTheLargestValueIsKeptAndALargerOneRefused(t *testing.T) {
	if raced {
		t.Skip("it only moves bytes, which takes the race detector a minute")
	}
	t.Parallel()
	c := newKVCluster(t, true, "--timeout", patience.String())
	c.bootstrap(2)
	key, value := strings.Repeat("k", kv.MaxKey), strings.Repeat(rand.Text()[:16], kv.MaxValue/16)
	conn := c.servers[0].client()
	conn.exchange(t, resp("SET", key, value), "+OK\r\n")
	conn.exchange(t, resp("SET", key, value+"x"),
		"-ERR limit: a value has at most 67108864 bytes, and this one has 67108865\r\n")
	require.NoError(t, conn.send("*3\r\n"+bulk("SET")+bulk("k")+"$"+strconv.Itoa(3*len(value))+"\r\n"))
	for range 3 {
		require.NoError(t, conn.send(value))
	}
	reply, err := conn.ask("\r\n" + resp("PING"))
	require.NoError(t, err)
	assert.Contains(t, reply, "-ERR limit")
	conn.exchange(t, "", "+PONG\r\n")
	c.servers[1].client().exchange(t, resp("GET", key), bulk(value))
	fresh := dialKV(t, kv.ClientConfig{}, c.servers...)
	require.ErrorIs(t, fresh.Set(t.Context(), nil, make([]byte, 128<<20)), kv.ErrLimit)
}

func TestMonitorShowsServersAndPartitions(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, true)
	c.bootstrap(3)
	require.Equal(t, "OK", c.servers[0].ask("MSET a 1 b 2 c 3"))
	c.servers[2].kill()
	c.settle(c.servers[:2]...)
	p := launch(t, nil, kvBinary, "monitor", c.servers[0].listen)
	for _, line := range []string{
		`from a: 2 in reach, 256 partitions, redundancy 2, 0 underreplicated`,
		`\nb +` + c.servers[1].bind + ` +` + c.servers[1].listen + ` +256 +3 +\d\.\d s ago\n`,
		`\nc +- +- +- +- +absent\n`,
		`\n210 +well +1 +[ab], [ab] +[0-9a-f]{8} [0-9a-f]{8}\n`,
	} {
		await(t, line, func() bool { return regexp.MustCompile(line).MatchString(p.stdout.String()) })
	}
	nobody := launch(t, nil, kvBinary, "monitor", "--once", c.servers[2].listen)
	assert.Equal(t, 1, nobody.wait())
	assert.Contains(t, nobody.stderr.String(), "--listen")
}

func TestTheClientSpeaksTLSAndGivesThePassword(t *testing.T) {
	t.Parallel()
	flags, roots := certified(t)
	secrets := []string{"--password-file", tempFile(t, "p"), "--key-file", tempFile(t, keygen(t))}
	c := newKVCluster(t, false, append(flags, secrets...)...)
	c.startTogether(2)
	cfg := kv.ClientConfig{Password: "p", TLS: &tls.Config{RootCAs: roots, ServerName: "pilha.test"}}
	client := dialKV(t, cfg, c.servers[0])
	await(t, "the client to learn of both", func() bool { return len(client.Placements(t.Context())) == 2 })
	require.NoError(t, client.Set(t.Context(), []byte("k"), []byte("v")))
	cfg.Addrs = []string{c.servers[0].listen}
	for _, cfg.Password = range []string{"", "q"} {
		_, err := kv.Dial(t.Context(), cfg)
		require.ErrorIs(t, err, kv.ErrAuth)
	}
}

func TestKVServerAndRegserverRefuseEachOther(t *testing.T) {
	t.Parallel()
	store := newKVCluster(t, true)
	store.bootstrap(1)
	registers := newDurableCluster(t)
	registers.flags = store.flags
	registers.founderAndJoiners(1)
	_, err := kv.Dial(t.Context(), kv.ClientConfig{Addrs: []string{registers.servers[0].listen}})
	require.ErrorContains(t, err, "it is no kvserver")
	pairs := [][2]*cluster{{store.cluster, registers}, {registers, store.cluster}}
	for _, pair := range pairs {
		assert.Equal(t, 3, pair[0].add("--join", pair[1].servers[0].bind).start().wait())
	}
	for _, pair := range pairs {
		owner := pair[1].servers[0]
		owner.kill()
		before := files(t, owner.dir)
		p := launch(t, nil, slices.Concat([]string{pair[0].program}, owner.argv[1:])...)
		assert.Equal(t, 3, p.wait())
		assert.Contains(t, p.stderr.String(), owner.dir)
		assert.Equal(t, before, files(t, owner.dir))
	}
}

// files returns the size of each under a directory.
func files(t *testing.T, dir string) map[string]int64 {
	sizes := map[string]int64{}
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil { // or a server has just removed it
				sizes[path] = info.Size()
			}
		}
		return err
	}))
	return sizes
}

func TestAFullDiskStopsAKVServerWithAllThatItHasAnswered(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, true, "--sync")
	a := c.add()
	a.proc = launch(t, nil, append([]string{"sh", "-c", `ulimit -f 2048 && exec "$@"`, "sh"}, a.argv...)...)
	c.settle(a)
	client := dialKV(t, kv.ClientConfig{}, a)
	value := strings.Repeat("x", 10_000)
	written := 0
	var err error
	for ; err == nil; written++ {
		err = client.Set(t.Context(), []byte(strconv.Itoa(written)), []byte(value))
	}
	written--
	assert.ErrorContains(t, err, "file too large")
	require.Equal(t, 1, a.wait())
	assert.Contains(t, a.stderr.String(), "file too large")
	require.Positive(t, written)
	conn := a.start().client()
	for i := range written {
		conn.exchange(t, resp("GET", strconv.Itoa(i)), bulk(value))
	}
}

func TestTheKeysOfEveryFormatStillOpen(t *testing.T) {
	t.Parallel()
	formats, err := filepath.Glob("testdata/kv-format-*")
	require.NoError(t, err)
	require.NotEmpty(t, formats)
	for _, format := range formats {
		want, err := os.ReadFile(filepath.Join(format, "transcript.txt"))
		require.NoError(t, err)
		copied := t.TempDir()
		require.NoError(t, os.CopyFS(copied, os.DirFS(filepath.Join(format, "a"))))
		converse(t, kvBinary, string(want), "--group", "fixture", "--name", "a", "--bind", freeAddr(), "--data", copied)
	}
}

func TestASlowReaderDoesNotUseUpTheTimeOfItsRequests(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false, "--timeout", "3s")
	c.bootstrap(1)
	conn, value := c.servers[0].client(), strings.Repeat("x", 1<<20)
	conn.exchange(t, resp("SET", "k", value), "+OK\r\n")
	require.NoError(t, conn.send(strings.Repeat(resp("GET", "k"), 40)+resp("SET", "z", "1")))
	time.Sleep(3500 * time.Millisecond)
	conn.exchange(t, "", strings.Repeat(bulk(value), 40)+"+OK\r\n")
}
