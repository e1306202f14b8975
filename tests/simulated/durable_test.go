package simulated

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/view"
)

// onDisk has the next processes use the disk of another name, and go by it.
func (w *world) onDisk(name string) {
	w.order = func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		cfg := raft.Config{Name: name, Expect: m.Command.Expect}
		below := []stack.Layer{reliable.New(), w.Disk(name).Layer(), raft.New(cfg), statetransfer.New(), m.OrderTap()}
		return append(below, above...)
	}
}

func TestPowerFailsOnAllMembers(t *testing.T) {
	for _, mode := range words("atomic besteffort") {
		t.Run(mode, func(t *testing.T) {
			durably(t, mode, "a b c", 15, func(w *world) {
				var calls []*register.Call
				for range 3 {
					stop := w.every(300*time.Microsecond, func() {
						at := pick(w.Rand(), "a", "b", "c")
						calls = append(calls, w.begin(at, add(1)))
					})
					w.Run(w.Between(5*time.Millisecond, 40*time.Millisecond))
					stop()
					w.crashAll()
					w.StartAll("a", "b", "c")
					w.settle("")
				}
				failed := func(c *register.Call) bool { return c.Wait(expired)[0].Err != nil }
				acknowledged := slices.DeleteFunc(slices.Clone(calls), failed)
				sum := w.result(w.begin("b", add(0)))
				require.NoError(w.t, sum.Err)
				assert.NotEmpty(w.t, acknowledged)
				assert.GreaterOrEqual(w.t, sum.Value, int64(len(acknowledged)))
				assert.LessOrEqual(w.t, sum.Value, int64(len(calls)))
			})
		})
	}
}

func TestAWriteIsAcknowledgedOnlyOnceAMajorityHasSyncedIt(t *testing.T) {
	durably(t, "besteffort", "a b c", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Stall(true)
		w.Disk(rest[1]).Stall(true)
		call := w.begin(leader, add(1))
		w.Run(20 * time.Second)
		require.False(w.t, finished(call))
		assert.Regexp(w.t, "the disk does not answer on [abc], [abc]$", w.Member(leader).Status.Reason)
		w.Disk(rest[1]).Stall(false)
		require.Equal(w.t, register.Result{Value: 1}, w.result(call))
	})
}

func TestTheMemberThatDiedFirstRestartsFirstAndWaitsForAMajority(t *testing.T) {
	durably(t, "besteffort", "a b c", 5, func(w *world) {
		w.expect("a", add(1), 1)
		w.Member("a").Crash()
		for n := range int64(100) { // past a snapshot, which a then needs before it can vote on a view
			w.expect("b", add(1), 2+n)
		}
		w.crashAll()
		w.restart("a")
		w.Run(time.Minute)
		assert.Contains(w.t, w.Member("a").Status.Reason, "no majority of the voters")
		assert.ErrorIs(w.t, w.result(w.begin("a", read)).Err, register.ErrUnavailable)
		copies := w.Steps()[logevent.RaftInstallingSnapshot]
		w.restart("c")
		w.settle("")
		w.expect("a", add(0), 101)
		assert.Equal(w.t, copies+1, w.Steps()[logevent.RaftInstallingSnapshot])
	})
}

func TestAVoterReturnsWithAnEmptyDiskAndDoesNotVoteBeforeItHasResynced(t *testing.T) {
	durably(t, "atomic", "a b c", 5, func(w *world) {
		w.Member("c").Crash()
		w.expect("a", add(1), 1) // on the disks of a and b
		w.Member("a").Crash()
		w.Disk("b").Wipe()
		w.restart("b")
		w.restart("c")
		w.Run(time.Minute)
		// Together, b and c would lose the write.
		assert.Equal(w.t, view.Joining, w.state("b"))
		assert.Equal(w.t, view.Joining, w.state("c"))
		w.restart("a")
		w.settle("")
		w.expect("b", read, 1)
		want := view.Status{Name: "b", Addr: w.Addr("b"), State: view.Serving, Voters: 3}
		assert.Equal(w.t, want, w.Member("b").Status)
	})
}

func TestAllMembersRestartWithTheirDisksAndNewAddresses(t *testing.T) {
	for _, hosts := range []string{"x y z", "b c a"} {
		t.Run(hosts, func(t *testing.T) {
			durably(t, "atomic", "a b c", 5, func(w *world) {
				w.expect("a", add(7), 7)
				group := w.Member("a").View.Group
				w.crashAll()
				for i, host := range words(hosts) {
					w.onDisk(words("a b c")[i])
					w.Start(sim.Command{Name: host, Seeds: words(hosts)[:min(i, 1)]})
				}
				w.settle("")
				w.expect(words(hosts)[2], read, 7)
				assert.Equal(w.t, group, w.Running()[0].View.Group)
				assert.Equal(w.t, 3, w.Running()[0].Status.Voters)
			})
		})
	}
}

func TestAStorageOfAnotherGroupOrModeIsRefusedUntouched(t *testing.T) {
	durably(t, "atomic", "a b c", 3, func(w *world) {
		for _, other := range []string{"p", "q r s"} {
			w.StartAll(words(other)...)
			name := words(other)[0]
			w.until("the other group", func() bool { return w.state(name) == view.Serving })
			for _, name := range words(other) {
				w.Member(name).Crash()
			}
			w.awaitRefusal(w.join(name, "a"), "disk "+name+" belongs to group")
			assert.Zero(w.t, w.Disk(name).Writes())
		}
		w.Member("c").Crash()
		w.mode = "besteffort"
		w.awaitRefusal(w.join("c", "a"), `mode is "besteffort" here but "atomic" in disk c`)
		assert.Zero(w.t, w.Disk("c").Writes())
	})
}

// slowNames withholds the seeds for a while, as gossip does until it has resolved them.
type slowNames struct{}

func (slowNames) Spec() stack.Spec { return stack.Spec{Name: "slow names", Local: true} }

func (slowNames) Attach(p *stack.Port) error {
	var latest layers.Contacts
	resolved := false
	resolver := p.NewTimer(func() {
		resolved = true
		stack.Up(p, latest)
	})
	p.OnStart(func() error {
		resolver.After(300 * time.Millisecond)
		return nil
	})
	stack.OnUp(p, func(c layers.Contacts) {
		latest = c
		if !resolved {
			c = layers.Contacts{Seeded: c.Seeded}
		}
		stack.Up(p, c)
	})
	return nil
}

func TestALoneVoterWaitsForItsSeedsToResolveBeforeItTrustsItsStorage(t *testing.T) {
	durably(t, "atomic", "a b c", 3, func(w *world) {
		w.StartAll("p")
		w.until("the other group", func() bool { return w.state("p") == view.Serving })
		w.Member("p").Crash()
		order := w.order
		w.order = func(m *sim.Member, above ...stack.Layer) []stack.Layer {
			return append([]stack.Layer{slowNames{}}, order(m, above...)...)
		}
		w.awaitRefusal(w.join("p", "a"), "disk p belongs to group")
		assert.Zero(w.t, w.Disk("p").Writes())
	})
}

func TestAMemberWithoutADiskIsRefusedByADurableGroupAndTheReverse(t *testing.T) {
	durably(t, "atomic", "a b c", 3, func(w *world) {
		before := w.Member("a").View
		w.order = orderedStack
		w.awaitRefusal(w.join("d", "a"), "this server keeps its state in memory, but the group at")
		w.StartAll("p")
		w.until("the other group", func() bool { return w.state("p") == view.Serving })
		w.order = durableStack(0)
		w.awaitRefusal(w.join("q", "p"), "this server keeps its state on disk, but the group at")
		assert.Equal(w.t, before, w.Member("a").View)
	})
}

func TestFoundersThatDifferInTheirDisksSayWhyTheyWait(t *testing.T) {
	durably(t, "atomic", "", 1, func(w *world) {
		w.Start(sim.Command{Name: "a", Seeds: words("a b"), Expect: 2})
		w.order = orderedStack
		w.Start(sim.Command{Name: "b", Seeds: words("a b"), Expect: 2})
		w.Run(10 * time.Second)
		assert.Contains(w.t, w.Member("a").Status.Reason, "keeps it in memory")
		assert.Contains(w.t, w.Member("b").Status.Reason, "keeps it on disk")
	})
}

func TestACopyOfARunningServersDiskIsRefused(t *testing.T) {
	durably(t, "atomic", "a b c", 5, func(w *world) {
		w.Disk("d").CopyFrom(w.Disk("b"))
		w.awaitRefusal(w.join("d", "a"), "is a copy of the directory of b")
		w.settle("")
		w.expect("b", add(1), 1)
	})
}

func TestAVoterWhoseDiskHasLostItsTailFetchesItAgain(t *testing.T) {
	durably(t, "atomic", "a b c", 5, func(w *world) {
		leader, rest := w.leader()
		w.Disk("old").CopyFrom(w.Disk(rest[0]))
		w.expect(leader, add(1), 1)
		w.Run(time.Second)
		w.Disk(rest[0]).CopyFrom(w.Disk("old"))
		w.restart(rest[0])
		w.settle("")
		w.expect(rest[0], read, 1)
		assert.Positive(w.t, w.Steps()[logevent.RaftEntriesLost])
	})
}

func TestAPromiseToAFoundingOutlivesARestart(t *testing.T) {
	durably(t, "atomic", "", 10, func(w *world) {
		start := func(name string) { w.Start(sim.Command{Name: name, Seeds: words("a b c"), Expect: 2}) }
		w.Partition(words("a"), words("b"))
		start("a")
		start("c")
		w.When("a", logevent.RaftBootstrapped, func() { // c has promised, and never hears the outcome
			w.Partition(words("a"), words("c"))
			w.Member("c").Crash()
			start("c")
			start("b")
		})
		w.Run(30 * time.Second)
		assert.Contains(w.t, w.Member("c").Status.Reason, "waiting for a to found the group")
		w.Heal()
		w.settle("")
		assert.Equal(w.t, 1, w.Steps()[logevent.RaftBootstrapped])
	})
}

func TestAMemberWhoseDiskIsStuckIsEvictedAndComesBack(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	for _, who := range words("leader follower") {
		t.Run(who, func(t *testing.T) {
			durably(t, "talk", "a b c", 2, func(w *world) {
				leader, rest := w.leader()
				stuck := map[string]string{"leader": leader, "follower": rest[0]}[who]
				w.Disk(stuck).Stall(true)
				stop := w.every(20*time.Millisecond, func() { w.say(rest[1], 1, 64<<10) })
				w.until("the eviction", func() bool { return len(w.Member(rest[1]).View.Members) == 2 })
				assert.Less(w.t, w.talkers[rest[1]].sent*64<<10, uint64(11<<20), "the senders were held back")
				before := w.talkers[rest[1]].delivered
				w.Run(10 * time.Second)
				assert.Greater(w.t, w.talkers[rest[1]].delivered, before+400)
				stop()
				w.Disk(stuck).Stall(false)
				w.settle("")
				w.drain()
			})
		})
	}
}

func TestADurableMemberWhoseApplicationIsStuckIsEvicted(t *testing.T) {
	for _, who := range words("leader follower") {
		t.Run(who, func(t *testing.T) {
			durably(t, "talk", "a b c", 1, func(w *world) {
				leader, rest := w.leader()
				stuck := map[string]string{"leader": leader, "follower": rest[1]}[who]
				w.hold(stuck, true)
				stop := w.every(20*time.Millisecond, func() { w.say(rest[0], 1, 64<<10) })
				w.Run(9 * time.Second)
				assert.Less(w.t, w.talkers[rest[0]].sent*64<<10, uint64(11<<20), "the senders are held back")
				w.until("the eviction", func() bool { return !w.Member(rest[0]).View.IsMember(w.Member(stuck).ID) })
				stop()
				w.settle("")
				w.drain()
			})
		})
	}
}

func TestOneLinkOfADurableGroupFailsAndAStableMajorityServes(t *testing.T) {
	for _, link := range words("followers leader one-way") {
		t.Run(link, func(t *testing.T) {
			durably(t, "atomic", "a b c", 3, func(w *world) {
				leader, rest := w.leader()
				switch link {
				case "followers":
					w.Partition(rest[:1], rest[1:])
				case "leader":
					w.Partition([]string{leader}, rest[1:])
				default:
					w.Cut(rest[1], leader)
				}
				w.Run(15 * time.Second)
				stable := w.Member(rest[0]).View
				require.Len(w.t, stable.Members, 2)
				w.expect(rest[0], add(1), 1)
				w.Run(2 * time.Minute)
				assert.Equal(w.t, stable, w.Member(rest[0]).View)
				w.Heal()
				w.settle("")
			})
		})
	}
}

func TestAPausedDurableMemberAnswersNoReadFromThePast(t *testing.T) {
	durably(t, "atomic", "a b c", 5, func(w *world) {
		leader, rest := w.leader()
		w.Member(leader).Pause()
		w.expect(rest[0], add(1), 1)
		call := w.begin(leader, read)
		w.Member(leader).Resume()
		if r := w.result(call); r.Err == nil {
			assert.EqualValues(w.t, 1, r.Value)
		}
		w.settle("")
		w.expect(leader, read, 1)
	})
}

func TestADurableGroupFailsOverInMillisecondsAndLeavesWithoutAnElectionTimeout(t *testing.T) {
	durably(t, "atomic", "a b c", 10, func(w *world) {
		for n, end := range []func(*sim.Member){(*sim.Member).Leave, func(m *sim.Member) { m.Crash() }} {
			leader, rest := w.leader()
			began := w.Now()
			end(w.Member(leader))
			w.until("it to stop", func() bool { return !w.Member(leader).Up() })
			w.expect(rest[1], add(1), int64(n+1))
			assert.Less(w.t, w.Now()-began, 100*time.Millisecond)
			w.restart(leader)
			w.settle("")
			w.Run(time.Second)
		}
		for _, m := range w.Running() {
			m.Leave()
		}
		require.True(w.t, w.RunUntil(3*time.Second, func() bool { return len(w.Running()) == 0 }), "all leave at once")
	})
}
