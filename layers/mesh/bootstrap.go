package mesh

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// A founder counts a promise for promiseCounted after it has heard it, and the giver keeps the promise
// for promiseKept after it has last heard from the founder. The two periods run on different processes,
// so neither follows the timeouts of one process.
const (
	promiseCounted = time.Second
	promiseKept    = 3 * time.Second
)

const maxCandidates = 2 * view.MaxMembers

// A bootstrap is a searching process's part in choosing who founds the group. It sends nothing itself:
// its state travels in the process's hellos.
//
// A process is ready if it sees as many processes as it expects, and has the lowest address among them.
// The others promise themselves to one ready process at a time. A ready process founds the group once
// it has as many promises as it expects, counting its own. That is more than half of all processes, so
// two cannot both succeed.
type bootstrap struct {
	candidates []candidate // sorted by address
	ready      bool
	promisedTo uint64 // the process that has this one's promise, or zero
	founded    bool   // this process has founded its group
}

// A candidate is the latest hello from a process that this one has met while searching.
type candidate struct {
	*hello
	heardAt int // a tick
}

// note records a hello that has arrived at the tick now.
func (b *bootstrap) note(h *hello, now int) {
	i, known := slices.BinarySearchFunc(b.candidates, h.From.Addr, func(c candidate, addr netip.AddrPort) int {
		return c.From.Addr.Compare(addr)
	})
	latest := candidate{hello: h, heardAt: now}
	if known {
		b.candidates[i] = latest
	} else if len(b.candidates) < maxCandidates {
		b.candidates = slices.Insert(b.candidates, i, latest)
	}
}

// expire drops the candidates that have not been heard after the given tick.
func (b *bootstrap) expire(tick int) {
	b.candidates = slices.DeleteFunc(b.candidates, func(c candidate) bool { return c.heardAt <= tick })
}

func (b *bootstrap) addresses() []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, c := range b.candidates {
		addrs = append(addrs, c.From.Addr)
	}
	return addrs
}

// seesGroup reports whether any candidate is in a group already.
func (b *bootstrap) seesGroup() bool {
	return slices.ContainsFunc(b.candidates, func(c candidate) bool { return c.Group != 0 })
}

// partners returns the candidates that have been heard after the given tick, and that can found a group
// together with self. If any candidate cannot, objection says why the first of them cannot.
func (b *bootstrap) partners(self membership.Founder, heardAfter int) (partners []candidate, objection string) {
	for _, c := range b.candidates {
		why := self.Objection(membership.Founder{Member: c.From.asMember(0), Expect: c.Expect, Profile: c.Settings})
		if why == "" && c.heardAt > heardAfter {
			partners = append(partners, c)
		}
		if objection == "" {
			objection = why
		}
	}
	return partners, objection
}

// updatePromise decides whom this process promises itself to, and whether it is ready itself. It
// promises itself to the first partner by address that is ready, for as long as that one stays ready.
func (b *bootstrap) updatePromise(self netip.AddrPort, expect int, partners []candidate) {
	stillReady := slices.ContainsFunc(b.candidates, func(c candidate) bool {
		return c.From.Process == b.promisedTo && c.Ready
	})
	if !stillReady {
		b.promisedTo = 0
	}

	lowestAddress := len(partners) == 0 || self.Compare(partners[0].From.Addr) < 0
	firstReady := slices.IndexFunc(partners, func(c candidate) bool { return c.Ready })
	if b.promisedTo == 0 && !lowestAddress && firstReady >= 0 {
		b.promisedTo = partners[firstReady].From.Process
	}

	seesEnough := expect > 1 && len(partners)+1 >= expect
	b.ready = seesEnough && lowestAddress && b.promisedTo == 0
}

// backersOf returns the partners that have promised themselves to a process.
func backersOf(process uint64, partners []candidate) []candidate {
	var backers []candidate
	for _, c := range partners {
		if c.PromisedTo == process {
			backers = append(backers, c)
		}
	}
	return backers
}
