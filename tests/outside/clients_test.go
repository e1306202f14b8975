//go:build unix

package outside

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// withAndWithoutPassword runs a test on a regserver and a kvserver.
func withAndWithoutPassword(t *testing.T, test func(t *testing.T, registers, keys server, password string)) {
	regservers, kvservers := newCluster(t, "regserver"), newCluster(t, "kvserver")
	file := filepath.Join(t.TempDir(), "password")
	require.NoError(t, os.WriteFile(file, []byte("secret\n"), 0o600))
	t.Run("open", func(t *testing.T) {
		test(t, regservers.start("--replicas", "1"), kvservers.start("--replicas", "1"), "")
	})
	t.Run("with a password", func(t *testing.T) {
		flags := []string{"--replicas", "1", "--password-file", file}
		test(t, regservers.start(flags...), kvservers.start(flags...), "secret")
	})
}

func TestCurrentRedisClients(t *testing.T) {
	withAndWithoutPassword(t, func(t *testing.T, registers, keys server, password string) {
		t.Run("go-redis", func(t *testing.T) { goRedis(t, registers, keys, password) })
		t.Run("rueidis", func(t *testing.T) { useRueidis(t, registers, keys, password) })
		t.Run("redis-cli", func(t *testing.T) { redisCLI(t, registers, keys, password) })
		t.Run("redis-py", func(t *testing.T) {
			// Debian's package is for its own Python.
			out := command{}.run(t, "/usr/bin/python3", "testdata/client.py",
				port(registers.listen), port(keys.listen), password)
			assert.Equal(t, "done\n", out)
		})
	})
}

func goRedis(t *testing.T, registers, keys server, password string) {
	ctx := t.Context()
	dial := func(s server, password string) *redis.Client {
		client := redis.NewClient(&redis.Options{Addr: s.listen, Password: password, Protocol: 3, MaxRetries: -1})
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	regs, store := dial(registers, password), dial(keys, password)
	assert.EqualValues(t, 3, regs.Do(ctx, "HELLO").Val().(map[any]any)["proto"])
	replies, err := regs.TxPipelined(ctx, func(p redis.Pipeliner) error {
		p.Do(ctx, "ADD", 1, 5)
		p.Do(ctx, "LER", 1)
		return nil
	})
	require.NoError(t, err)
	assert.EqualValues(t, 5, replies[1].(*redis.Cmd).Val())

	_, err = store.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Set(ctx, "go", 1, 0).Err() })
	require.ErrorContains(t, err, "MULTI is refused")
	require.ErrorIs(t, store.Get(ctx, "go").Err(), redis.Nil)
	if password != "" {
		assert.Error(t, dial(keys, "wrong").Ping(ctx).Err())
	}
}

func useRueidis(t *testing.T, registers, keys server, password string) {
	ctx := t.Context()
	dial := func(s server, password string) (rueidis.Client, error) {
		return rueidis.NewClient(rueidis.ClientOption{
			InitAddress:  []string{s.listen},
			Password:     password,
			ClientName:   "test",
			DisableCache: true,
		})
	}
	store, err := dial(keys, password)
	require.NoError(t, err)
	defer store.Close()
	require.NoError(t, store.Do(ctx, store.B().Set().Key("r").Value("1").Build()).Error())
	value, err := store.Do(ctx, store.B().Get().Key("r").Build()).ToString()
	require.NoError(t, err)
	assert.Equal(t, "1", value)
	assert.True(t, rueidis.IsRedisNil(store.Do(ctx, store.B().Get().Key("none").Build()).Error()))

	regs, err := dial(registers, password)
	require.NoError(t, err)
	defer regs.Close()
	add := regs.B().Arbitrary("ADD", "2", "7").Build()
	replies := regs.DoMulti(ctx, regs.B().Multi().Build(), add, regs.B().Exec().Build())
	sums, err := replies[2].AsIntSlice()
	require.NoError(t, err)
	assert.Equal(t, []int64{7}, sums)
	if password != "" {
		_, err := dial(keys, "wrong")
		assert.ErrorContains(t, err, "WRONGPASS")
	}
}

func redisCLI(t *testing.T, registers, keys server, password string) {
	cli := func(s server, input string, args ...string) string {
		file := filepath.Join(t.TempDir(), "input")
		require.NoError(t, os.WriteFile(file, []byte(input), 0o600))
		argv := []string{"sh", "-c", `exec "$@" <"$0"`, file, "redis-cli", "-h", "127.0.0.1", "-p", port(s.listen)}
		if password != "" {
			argv = append(argv, "-a", password)
		}
		return command{}.run(t, append(argv, args...)...)
	}
	assert.Equal(t, "(nil)\n", cli(keys, "GET none\n", "-3", "--no-raw"))
	assert.Equal(t, "OK\nQUEUED\n1) (integer) 3\n", cli(registers, "MULTI\nADD 3 3\nEXEC\n", "-3", "--no-raw"))
	assert.Contains(t, cli(registers, strings.Repeat("ADD 4 1\r\n", 200_000), "--pipe"), "errors: 0, replies: 200000")
	assert.Equal(t, "200000\n", cli(registers, "", "LER", "4"))
	assert.Contains(t, cli(keys, "SET a \"b c\"\nSET d e\n", "--pipe"), "errors: 0, replies: 2")
	assert.Equal(t, "b c\n", cli(keys, "", "GET", "a"))
}

func TestRedisClientsCanReadThatThereAreTooMany(t *testing.T) {
	s := newCluster(t, "kvserver").start("--replicas", "1", "--max-clients", "1")
	first, err := net.Dial("tcp", s.listen)
	require.NoError(t, err)
	defer func() { _ = first.Close() }()
	const refusal = "limit: the server has 1 clients already"

	client := redis.NewClient(&redis.Options{Addr: s.listen, MaxRetries: -1})
	defer func() { _ = client.Close() }()
	assert.ErrorContains(t, client.Ping(t.Context()).Err(), refusal)
	_, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{s.listen}, DisableCache: true})
	assert.ErrorContains(t, err, refusal)
	out, _ := exec.Command("redis-cli", "-h", "127.0.0.1", "-p", port(s.listen), "PING").CombinedOutput()
	assert.Contains(t, string(out), refusal)
	ping := "import redis; redis.Redis('127.0.0.1', " + port(s.listen) + ").ping()"
	out, _ = exec.Command("/usr/bin/python3", "-c", ping).CombinedOutput()
	assert.Contains(t, string(out), "ResponseError: "+refusal)
}
