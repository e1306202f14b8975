package gossip

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// pings is how many go out together for one doubt, so that one lost packet does not fail the probe.
const pings = 3

// onDoubt probes a peer, and sends a Rumour up if it does not answer.
func (l *layer) onDoubt(d layers.Doubt) {
	if l.list == nil || l.doubted[d.Peer] || len(l.doubted) >= view.MaxMembers {
		return
	}
	l.doubted[d.Peer] = true
	l.workers.Go(func() {
		var all sync.WaitGroup
		var answered atomic.Bool
		for range pings {
			all.Go(func() {
				if _, err := l.list.Ping("", net.UDPAddrFromAddrPort(d.Peer)); err == nil {
					answered.Store(true)
				}
			})
		}
		all.Wait()
		_ = l.port.Post(l.ctx, func() { // fails only once the stack stops
			delete(l.doubted, d.Peer)
			if !answered.Load() {
				stack.Up(l.port, layers.Rumour(d))
			}
		})
	})
}
