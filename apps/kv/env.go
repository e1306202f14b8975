package kv

import "sync/atomic"

// A clientEnv is what the router, the links and the connections of one [Client] share.
type clientEnv struct {
	cfg          ClientConfig
	workers      *workers
	asyncFailure firstError             // among the calls of SetAsync since the last Flush
	linkFailed   chan struct{}          // tells the router to fetch the placement again
	group        atomic.Pointer[string] // the store's identity; nil before the first placement
}

func newClientEnv(cfg ClientConfig) *clientEnv {
	return &clientEnv{cfg: cfg, workers: newWorkers(), linkFailed: make(chan struct{}, 1)}
}

func (env *clientEnv) setGroup(group string) { env.group.Store(&group) }

// isOtherGroup reports whether the client is known to belong to a store other than the given one.
func (env *clientEnv) isOtherGroup(group string) bool {
	own := env.group.Load()
	return own != nil && *own != "" && *own != group
}
