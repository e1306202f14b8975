//go:build unix

package process

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"
)

// A probe is a client that repeats one command, and notes how long each reply takes.
type probe struct {
	*load

	mu       sync.Mutex
	waits    []time.Duration
	failures []string // the ERR replies, and the errors of the connection
}

func (c *cluster) startProbe(s *server, command string) *probe {
	p := &probe{}
	p.load = c.startLoad([]*server{s}, 1, func(l *load, conn *client) error {
		time.Sleep(5 * time.Millisecond)
		began := time.Now()
		reply, err := conn.ask(command)
		wait := time.Since(began)

		p.mu.Lock()
		defer p.mu.Unlock()
		p.waits = append(p.waits, wait)
		switch {
		case err != nil:
			p.failures = append(p.failures, err.Error())
		case strings.HasPrefix(reply, "ERR"):
			p.failures = append(p.failures, reply)
		default:
			l.acked.Add(1)
		}
		return err
	})
	return p
}

// longest returns the longest wait so far.
func (p *probe) longest() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Max(p.waits)
}

func (p *probe) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.waits) == 0 {
		return "no replies"
	}
	waits := slices.Sorted(slices.Values(p.waits))
	median := waits[len(waits)/2].Round(100 * time.Microsecond)
	longest := waits[len(waits)-1].Round(time.Millisecond)
	return fmt.Sprintf("%d replies, %d of them errors; median wait %v, longest %v",
		len(waits), len(p.failures), median, longest)
}

// roles returns the leader and the followers of a group that has settled.
func (c *cluster) roles() (leader *server, followers []*server) {
	c.t.Helper()
	var name string
	await(c.t, "a leader", func() bool {
		name = c.servers[0].status()["leader"]
		return name != "" && name != "-"
	})
	leader = c.named(name)
	return leader, c.without(leader)
}

func (s *server) viewNumber() int {
	s.t.Helper()
	n, err := strconv.Atoi(s.status()["view"])
	require.NoError(s.t, err)
	return n
}

func (p *proc) timesLogged(text string) int { return strings.Count(p.stderr.String(), text) }

// pause stops the process for the given time.
func (p *proc) pause(d time.Duration) {
	p.freeze()
	time.Sleep(d)
	p.signal(syscall.SIGCONT)
}
