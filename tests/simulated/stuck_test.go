package simulated

import (
	"fmt"
	"testing"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The stuck member does not reach the third server, so by its own count the rest are no quorum.
func TestAStuckOldestMemberMakesWayForAMajorityThatItDoesNotReach(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		t.Run(fmt.Sprint("the third restarts: ", restarts), func(t *testing.T) {
			scenario(t, "talk", 2, func(w *world) {
				isStuck := map[string]*bool{"a": new(bool), "b": new(bool), "c": new(bool)}
				w.extra = func(name string) []stack.Layer { return []stack.Layer{holder{isStuck[name]}} }
				w.found("a b c")
				w.Run(2 * time.Second)
				if restarts {
					w.Member("c").Crash()
				}
				w.Partition(words("a"), words("c"))
				w.awaitMembers("b", "a b")

				*isStuck["a"] = true
				w.hold("a", true)
				if restarts {
					w.restart("c")
				}
				stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
				w.until("c to serve", func() bool { return w.state("c") == view.Serving })
				stop()
				w.awaitDeliveryAt("b")
			})
		})
	}
}
