//go:build unix

package outside

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRedisClientsWorkUnchanged(t *testing.T) {
	c := newCluster(t, "regserver")
	file := filepath.Join(t.TempDir(), "password")
	require.NoError(t, os.WriteFile(file, []byte("secret\n"), 0o600))
	for name, password := range map[string]string{"open": "", "with a password": "secret"} {
		flags, login := []string{"--replicas", "3", "--registers", "1000000"}, []string(nil)
		if password != "" {
			flags, login = append(flags, "--password-file", file), []string{"-a", password}
		}
		s := c.start(flags...)
		tool := func(t *testing.T, input, program string, args ...string) string {
			argv := slices.Concat([]string{program, "-h", "127.0.0.1", "-p", port(s.listen)}, login, args)
			return command{input: input}.run(t, argv...)
		}

		t.Run("redis-cli, "+name, func(t *testing.T) {
			assert.Equal(t, "OK\n", tool(t, "", "redis-cli", "ESCREVER", "1", "5"))
			assert.Equal(t, "(integer) 5\nFAIL 5\n(error) ERR range: there is no register -1; use 0 to 999999\nPONG\n",
				tool(t, "@b ler 1\nCAS 1 0 1\nLER -1\nPING\n", "redis-cli", "--no-raw"))
			assert.Contains(t, tool(t, "", "redis-cli", "INFO"), "state:serving\r\n")
			adds := strings.Repeat("*3\r\n$3\r\nADD\r\n$1\r\n2\r\n$1\r\n1\r\n", 50_000)
			assert.Contains(t, tool(t, adds, "redis-cli", "--pipe"), "errors: 0, replies: 50000")
			assert.Equal(t, "50000\n", tool(t, "", "redis-cli", "LER", "2"))
		})

		t.Run("redis-benchmark, "+name, func(t *testing.T) {
			pings := tool(t, "", "redis-benchmark", "--csv", "-n", "2000", "-t", "ping")
			assert.Regexp(t, `(?s)PING_INLINE.*PING_MBULK`, pings)
			tool(t, "", "redis-benchmark", "-n", "100000", "-c", "10", "-P", "1000", "ADD", "3", "1")
			assert.Equal(t, "100000\n", tool(t, "", "redis-cli", "LER", "3"))
			tool(t, "", "redis-benchmark", "-n", "20000", "-P", "100", "-r", "1000000", "LER", "__rand_int__")
		})

		t.Run("go-redis, "+name, func(t *testing.T) {
			ctx := t.Context()
			options := &redis.Options{Addr: s.listen, Password: password, ClientName: "test", MaxRetries: -1}
			client := redis.NewClient(options)
			defer func() { _ = client.Close() }()
			require.NoError(t, client.Ping(ctx).Err())
			assert.Equal(t, "a\r\n\x00b", client.Echo(ctx, "a\r\n\x00b").Val())
			assert.Equal(t, "OK", client.Do(ctx, "ESCREVER", 4, int64(-1<<63)).Val())
			assert.EqualValues(t, int64(-1<<63), client.Do(ctx, "LER", 4).Val())
			assert.ErrorContains(t, client.Do(ctx, "ADD", 4, -1).Err(), "ERR range")
			assert.ErrorContains(t, client.Do(ctx, "", "\r\n+OK").Err(), "ERR syntax")
			sums, err := client.Pipelined(ctx, func(p redis.Pipeliner) error {
				for range 1000 {
					p.Do(ctx, "ADD", 5, 1)
				}
				return nil
			})
			require.NoError(t, err)
			for i, sum := range sums {
				require.EqualValues(t, i+1, sum.(*redis.Cmd).Val())
			}
		})
	}
}

func TestRedisClientsUseKVServerAsTheyUseRedis(t *testing.T) {
	s, ctx := newCluster(t, "kvserver").start("--replicas", "3"), t.Context()
	tool := func(input, program string, args ...string) string {
		argv := append([]string{program, "-h", "127.0.0.1", "-p", port(s.listen)}, args...)
		return command{input: input}.run(t, argv...)
	}
	assert.Equal(t, "OK\n1) \"a\\x00b\"\n2) (nil)\n(integer) 1\n(nil)\n",
		tool("SET k \"a\\x00b\"\nMGET k none\nDEL k none\nGET k\n", "redis-cli", "--no-raw"))
	rates := tool("", "redis-benchmark", "--csv", "-n", "20000", "-P", "100", "-d", "4", "-r", "10",
		"-t", "set,get,mset")
	assert.Regexp(t, `(?s)"SET".*"GET".*"MSET`, rates)
	assert.Equal(t, "1\n", tool("", "redis-cli", "EXISTS", "key:000000000009", "key:000000000010"))

	client := redis.NewClient(&redis.Options{Addr: s.listen, MaxRetries: -1})
	defer func() { _ = client.Close() }()
	require.ErrorIs(t, client.Get(ctx, "none").Err(), redis.Nil)
	require.NoError(t, client.Set(ctx, "\r\n", "\xff", 0).Err())
	require.NoError(t, client.MSet(ctx, "a", 1, "b", "").Err())
	assert.Equal(t, "[\xff 1  <nil>]", fmt.Sprint(client.MGet(ctx, "\r\n", "a", "b", "none").Val()))
	assert.EqualValues(t, 1, client.Do(ctx, "CAS", "a", 1, 2).Val())
	assert.EqualValues(t, 2, client.Del(ctx, "a", "b", "none").Val())
	assert.ErrorContains(t, client.Set(ctx, "a", 1, time.Minute).Err(), "no options such as EX")
}
