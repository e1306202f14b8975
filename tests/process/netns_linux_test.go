package process

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

var (
	useNetns  = flag.Bool("netns", false, "run the long tests of faults; they need root, ip, tc, nft and strace")
	rounds    = flag.Int("rounds", 2, "with -netns, how often each fault is applied")
	faultSeed = flag.Uint64("faults", 0, "with -netns, the seed of the schedule of faults; 0 draws one")
)

// A lan is a network namespace for each server, joined by a bridge in one more.
// The machine's own network is not touched.
type lan struct {
	*cluster
	prefix string
}

func (l *lan) run(argv ...string) {
	l.t.Helper()
	out, err := exec.Command(argv[0], argv[1:]...).CombinedOutput()
	require.NoError(l.t, err, "%v: %s", argv, out)
}

func (l *lan) ip(ns, command string) {
	l.t.Helper()
	l.run(append([]string{"ip", "-n", l.prefix + ns}, strings.Fields(command)...)...)
}

func (l *lan) nft(s *server, command string) {
	l.t.Helper()
	l.run("ip", "netns", "exec", l.prefix+s.name, "nft", command)
}

func (l *lan) addNamespace(name string) {
	l.run("ip", "netns", "add", l.prefix+name)
	l.t.Cleanup(func() { l.run("ip", "netns", "delete", l.prefix+name) })
	l.ip(name, "link set lo up")
}

func (s *server) ip() string { return strings.TrimSuffix(s.bind, ":7946") }

func newLAN(t testing.TB, size int, durable bool, flags ...string) *lan {
	if !*useNetns {
		t.Skip("needs -netns")
	}
	l := &lan{cluster: newCluster(t, flags...), prefix: fmt.Sprintf("pilha-%08x-", rand.Uint32())}
	l.durable = durable
	l.addNamespace("hub")
	l.ip("hub", "link add br0 type bridge")
	l.ip("hub", "link set br0 up")
	for i := range size {
		s := l.add("--bind", "0.0.0.0:7946")
		s.bind = fmt.Sprintf("198.18.0.%d:7946", i+1)
		s.argv = append([]string{"ip", "netns", "exec", l.prefix + s.name}, s.argv...)
		s.dial = func(addr string) (net.Conn, error) { return dialIn(l.prefix+s.name, addr) }
		l.addNamespace(s.name)
		l.ip("hub", fmt.Sprintf("link add to-%s type veth peer name eth0 netns %s", s.name, l.prefix+s.name))
		l.ip("hub", "link set to-"+s.name+" master br0 up")
		l.ip(s.name, "addr add "+s.ip()+"/24 dev eth0")
		l.ip(s.name, "link set eth0 up")
		l.nft(s, "add table ip cuts; add chain ip cuts in { type filter hook input priority 0; }")
	}
	return l
}

// inNamespace runs open inside a namespace, on a thread that ends with the goroutine.
func inNamespace[Socket any](namespace string, open func() (Socket, error)) (socket Socket, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		var ns *os.File
		ns, err = os.Open("/run/netns/" + namespace)
		if err != nil {
			return
		}
		defer func() { _ = ns.Close() }()
		err = unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			socket, err = open()
		}
	}()
	<-done
	return socket, err
}

func dialIn(namespace, addr string) (net.Conn, error) {
	return inNamespace(namespace, func() (net.Conn, error) { return net.DialTimeout("tcp", addr, patience) })
}

// deafen has each of to silently drop all packets from each of from.
func (l *lan) deafen(to, from []*server) {
	var ips []string
	for _, s := range from {
		ips = append(ips, s.ip())
	}
	for _, s := range to {
		l.nft(s, "add rule ip cuts in ip saddr { "+strings.Join(ips, ", ")+" } drop")
	}
}

func (l *lan) partition(side, other []*server) {
	l.deafen(side, other)
	l.deafen(other, side)
}

func (l *lan) heal() {
	for _, s := range l.servers {
		l.nft(s, "flush chain ip cuts in")
	}
}

// Each fault hits as many servers as the group can lose, the leader among them
// half of the time. The rest must serve while it lasts, and all after it.
func TestFaultsUnderLoadAreLinearizable(t *testing.T) { inMemoryAndOnDisk(t, faultsUnderLoad) }

func faultsUnderLoad(t *testing.T, durable bool) {
	for _, size := range []int{3, 5, 16} {
		t.Run(fmt.Sprint(size, " members"), func(t *testing.T) {
			l := newLAN(t, size, durable, "--key-file", tempFile(t, keygen(t)))
			seed := *faultSeed
			if seed == 0 {
				seed = rand.Uint64()
			}
			t.Log("the schedule repeats with -faults", seed)
			r := rand.New(rand.NewPCG(seed, uint64(size)))
			l.bootstrap(size)
			group := l.servers[0].status()["group"]
			history := l.startLoad(l.servers, max(1, 6/size), paced(recordedOp))
			count := l.startLoad(l.servers, 1, paced(increments(50)))
			var schedule []int
			for range *rounds {
				schedule = append(schedule, r.Perm(len(faults))...)
			}
			for _, i := range schedule {
				history.progress(300)
				order := slices.Clone(l.servers)
				r.Shuffle(size, func(i, j int) { order[i], order[j] = order[j], order[i] })
				if r.IntN(2) == 0 {
					leader := slices.Index(order, l.named(order[0].status()["leader"]))
					order[0], order[leader] = order[leader], order[0]
				}
				victims, rest := order[:1+r.IntN((size-1)/2)], order[(size-1)/2:]
				t.Logf("%s, on %d from %s on", faults[i].name, len(victims), victims[0].name)
				undo := faults[i].do(l, victims, l.without(victims...))
				await(t, "a view without somebody", func() bool {
					return slices.ContainsFunc(rest, func(s *server) bool {
						status := s.status()
						return status["state"] == "serving" && status["members"] != fmt.Sprint(size)
					})
				})
				history.progress(300)
				undo()
				l.settle(l.servers...)
			}
			if durable {
				l.killAllAndRestart()
				history.progress(300)
			}
			count.finish()
			history.checkHistory(l.servers...)
			count.checkCount(l.servers...)
			assert.Equal(t, group, l.servers[0].status()["group"])
		})
	}
}

// paced keeps a history to a length that Porcupine can check.
func paced(step func(*load, *client) error) func(*load, *client) error {
	return func(l *load, c *client) error {
		time.Sleep(rand.N(4 * time.Millisecond))
		return step(l, c)
	}
}

func each(servers []*server, fn func(*server)) {
	for _, s := range servers {
		fn(s)
	}
}

var faults = []struct {
	name string
	do   func(l *lan, victims, others []*server) (undo func())
}{
	{"kill -9", func(_ *lan, victims, _ []*server) func() {
		each(victims, func(s *server) { s.kill() })
		return func() { each(victims, func(s *server) { s.start() }) }
	}},
	{"SIGSTOP", func(_ *lan, victims, _ []*server) func() {
		each(victims, func(s *server) { s.signal(syscall.SIGSTOP) })
		return func() { each(victims, func(s *server) { s.signal(syscall.SIGCONT) }) }
	}},
	{"a partition", func(l *lan, victims, others []*server) func() {
		l.partition(victims, others)
		return l.heal
	}},
	{"a one-way partition", func(l *lan, victims, others []*server) func() {
		l.deafen(victims, others)
		return l.heal
	}},
	{"one broken link", func(l *lan, victims, others []*server) func() {
		l.partition(victims[:1], others[len(others)-1:])
		return l.heal
	}},
	{"a power cut", func(l *lan, victims, others []*server) func() {
		l.partition(victims, others)
		each(victims, func(s *server) { s.kill() })
		return func() {
			each(victims, func(s *server) { s.start() })
			l.heal()
		}
	}},
}

// TCP backs off for longer and longer, and memberlist gives a peer up for good.
func TestALongPartitionHealsUnaided(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, longPartition)
}

func longPartition(t *testing.T, durable bool) {
	t.Parallel()
	l := newLAN(t, 3, durable, "--insecure")
	l.bootstrap(3)
	a := l.servers[0]
	l.partition(l.servers[:1], l.servers[1:])
	l.settle(l.without(a)...)
	require.Equal(t, "OK", l.servers[1].ask("ESCREVER 1 1"))
	time.Sleep(45 * time.Second)
	assert.Equal(t, "minority", a.status()["state"])
	l.heal()
	l.converge(l.servers...)
	assert.Equal(t, "1", a.ask("LER 1"))
}

// The longest wait of a client at a follower when all packets to and from the leader
// are dropped. An iteration is one partition.
func BenchmarkSilentPartition(b *testing.B) {
	for _, where := range []string{"in memory", "on disk"} {
		b.Run(where, func(b *testing.B) {
			var gaps []time.Duration
			for b.Loop() {
				gaps = append(gaps, partitionGap(newLAN(b, 3, where == "on disk", "--insecure")))
			}
			slices.Sort(gaps)
			b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "ms-median")
			b.ReportMetric(gaps[len(gaps)-1].Seconds()*1000, "ms-longest")
		})
	}
}

func partitionGap(l *lan) (longest time.Duration) {
	l.bootstrap(3)
	leader := l.named(l.servers[0].status()["leader"])
	rest := l.without(leader)
	probe := l.startLoad(rest[:1], 1, func(_ *load, conn *client) error {
		began := time.Now()
		_, err := conn.ask("ESCREVER 1 1")
		longest = max(longest, time.Since(began))
		return err
	})
	time.Sleep(time.Second + rand.N(time.Second))
	l.ip("hub", "link set to-"+leader.name+" nomaster")
	l.settle(rest...)
	probe.finish()
	each(l.servers, func(s *server) { s.kill() })
	return longest
}
