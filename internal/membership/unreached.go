package membership

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// maxExplained bounds the servers that one reason names.
const maxExplained = 5

// Unreached says why a server cannot be reached, from the last failure of the link to it.
func (c *Contacts) Unreached(m view.Member) view.Unreached {
	failure, failed := c.failures[m.Addr]
	if !failed {
		failure.Detail = "it does not answer"
	}
	u := Gone(m, failure.Detail)
	u.Refuses = failure.Cause == layers.Foreign
	return u
}

// Gone describes a server that is out of reach for a known cause.
func Gone(m view.Member, cause string) view.Unreached {
	return view.Unreached{Name: m.Name, Why: fmt.Sprintf("%s at %s: %s", m.Name, m.Addr, cause)}
}

// HasFailed reports whether the link to an address has failed since that was last heard from.
func (c *Contacts) HasFailed(addr netip.AddrPort) bool {
	_, failed := c.failures[addr]
	return failed
}

// Explain takes the reason why a process does not serve, and appends why it cannot reach the other
// servers. If any of them refuses this process, Explain removes the advice to use FORCE, which
// would make two groups.
func Explain(reason string, unreached []view.Unreached) string {
	clauses := strings.Split(reason, "; ")
	refused := slices.ContainsFunc(unreached, refuses)
	if refused {
		clauses = slices.DeleteFunc(clauses, func(clause string) bool { return strings.Contains(clause, "FORCE") })
	}
	clauses = append(clauses, causes(unreached)...)
	if refused {
		clauses = append(clauses, refusalAdvice)
	}
	return strings.Join(clauses, "; ")
}

const refusalAdvice = "a server that refuses this one is running, so give both the same key and group name"

// CheckForce says why a FORCE should not go ahead while those servers are out of reach.
func CheckForce(force view.Force, unreached []view.Unreached) error {
	if force.Anyway || !slices.ContainsFunc(unreached, refuses) {
		return nil
	}
	return fmt.Errorf("%w: %s; %s", view.ErrNotLost, strings.Join(causes(unreached), "; "), refusalAdvice)
}

func refuses(u view.Unreached) bool { return u.Refuses }

// causes returns the explanations for at most maxExplained servers, with the refusals first.
func causes(unreached []view.Unreached) []string {
	var refusals, others []string
	for _, u := range unreached {
		if u.Refuses {
			refusals = append(refusals, u.Why)
		} else {
			others = append(others, u.Why)
		}
	}
	all := slices.Concat(refusals, others)
	return all[:min(len(all), maxExplained)]
}
