package locks_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/examples/locks"
	"github.com/pilha-go/pilha/stack"
)

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func start(t *testing.T, layers []stack.Layer) locks.Service {
	s, err := locks.Start(patient(t), layers)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func tryLock(t *testing.T, s locks.Service) uint64 {
	token, err := s.TryLock(patient(t), "the printer")
	require.NoError(t, err)
	return token
}

func TestTheLockOfAMemberThatCrashesIsFreed(t *testing.T) {
	cfg := group.Config{Bind: "127.0.0.1:0", Group: "locks"}
	a := start(t, group.Total(cfg))
	cfg.Seeds = []string{a.Self().Addr.String()}
	b := start(t, group.Total(cfg))
	first := tryLock(t, a)
	require.NotZero(t, first)
	assert.Equal(t, first, tryLock(t, a))

	c := start(t, group.Total(cfg)) // it learns of the lock from a snapshot
	require.NoError(t, c.Unlock(patient(t), "the printer"))
	assert.Zero(t, tryLock(t, c))

	require.NoError(t, a.Close())
	second := tryLock(t, c)
	for ctx := patient(t); second == 0; second = tryLock(t, c) {
		require.NoError(t, ctx.Err())
	}
	assert.Greater(t, second, first)
	assert.Zero(t, tryLock(t, b))

	require.NoError(t, c.Unlock(patient(t), "the printer"))
	assert.Greater(t, tryLock(t, b), second)
}

func TestARestartedMemberTakesItsOldLockWithAHigherToken(t *testing.T) {
	cfg, dir := group.Config{Name: "a", Bind: "127.0.0.1:0", Group: "durable-locks"}, t.TempDir()
	before := start(t, group.Durable(cfg, dir))
	first := tryLock(t, before)
	require.NoError(t, before.Close())
	assert.Greater(t, tryLock(t, start(t, group.Durable(cfg, dir))), first)
}
