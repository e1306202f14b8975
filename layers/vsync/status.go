package vsync

import (
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// maxLinksNamed bounds the broken links that a status names.
const maxLinksNamed = 3

// reportStatus tells the layers above whether the process serves and, if it does not, what an
// operator can do. The reporter passes on only what has changed.
func (l *layer) reportStatus() {
	if l.departed {
		return
	}
	status := view.Status{Name: l.proc.self.Name, Addr: l.proc.self.Addr, Unreached: l.unreachedServers()}
	v := l.current
	switch {
	case v == nil:
		status.Reason = l.waitingFor
	case v.isMember():
		status.Absent = absentMembers(v.peers)
		status.State, status.Reason = memberStatus(v)
	default:
		status.Absent = absentMembers(v.peers)
		status.Reason = joinerReason(v.peers, l.history.whoIsAhead(v))
	}
	l.reporter.Report(l.proc.port, status)
}

// joinerReason says why a joiner does not serve yet. Ahead is a better place for a FORCE, or nil.
func joinerReason(peers *participants, ahead *processAhead) string {
	if peers.hasQuorum() {
		return "receiving the group's state" + describeBrokenLinks(peers)
	}
	absent := strings.Join(absentMembers(peers), ", ")
	reason := "admitted, but cannot reach " + absent + "; mend the network or, if they have crashed, use FORCE"
	if ahead != nil {
		reason += " on " + ahead.Name
	}
	return reason
}

// memberStatus returns the state of a member, and the reason if it does not serve.
func memberStatus(v *viewState) (view.State, string) {
	current := &v.config.View
	if !v.peers.hasQuorum() {
		return view.Minority, "no majority: cannot reach " + describeAbsentVoters(v.peers) +
			"; mend the network or, if they have crashed, use FORCE: a restarted server has no vote"
	}
	if !current.Serves() {
		reason := fmt.Sprintf("the view has %d of the %d members that it needs; start more, or use FORCE",
			len(current.Members), current.Floor)
		return view.Blocked, reason + describeBrokenLinks(v.peers)
	}
	if !v.peers.reachesFloor() {
		reason := fmt.Sprintf("cannot reach %s, which leaves fewer than the %d members that the view needs",
			describeAbsentVoters(v.peers), current.Floor)
		return view.Blocked, reason + "; mend the network, start more, or use FORCE"
	}
	if v.planner.leaderIsStranded() {
		reason := fmt.Sprintf("the leader, %s, reaches fewer than the %d members that the view needs",
			current.Leader().Name, current.Floor)
		return view.Blocked, reason + describeBrokenLinks(v.peers)
	}
	return view.Serving, ""
}

// unreachedServers returns the voters that this process cannot reach, each with the cause.
func (l *layer) unreachedServers() []view.Unreached {
	if l.current != nil {
		return unreachedInView(l.current.peers, &l.discovery.contacts)
	}
	if contact := l.joiner.bestContact(); contact != nil {
		return unreachedFromOutside(contact.Config, l.discovery)
	}
	if l.history.lastConfig != nil {
		return unreachedFromOutside(l.history.lastConfig, l.discovery)
	}
	return nil
}

func unreachedInView(peers *participants, contacts *membership.Contacts) []view.Unreached {
	var unreached []view.Unreached
	for _, p := range peers.voters {
		if p.trusted() {
			continue
		}
		if p.stopped && !contacts.HasFailed(p.Addr) {
			unreached = append(unreached, membership.Gone(p.Member, "it has restarted"))
		} else {
			unreached = append(unreached, contacts.Unreached(p.Member))
		}
	}
	return unreached
}

func unreachedFromOutside(config *configuration, d *discovery) []view.Unreached {
	var unreached []view.Unreached
	for _, m := range config.voters() {
		if m.Addr != d.proc.self.Addr && !d.reaches(m.Addr) {
			unreached = append(unreached, d.contacts.Unreached(m))
		}
	}
	return unreached
}

// describeBrokenLinks names, each after a semicolon, the links within the view that need mending.
func describeBrokenLinks(peers *participants) string {
	broken := graphOf(peers.inView, nil).broken
	var text string
	for _, link := range broken[:min(len(broken), maxLinksNamed)] {
		younger := peers.byID[link[0]]
		older := peers.byID[link[1]]
		text += fmt.Sprintf("; the link between %s and %s is broken", older.Name, younger.Name)
	}
	return text
}

// absentMembers returns the names of the members that this process suspects.
func absentMembers(peers *participants) []string {
	var names []string
	for _, p := range peers.inView {
		if p.member && p.suspected() {
			names = append(names, p.Name)
		}
	}
	return names
}

// describeAbsentVoters lists the members and witnesses that this process suspects.
func describeAbsentVoters(peers *participants) string {
	var names []string
	for _, p := range peers.voters {
		if p.suspected() {
			names = append(names, p.Name)
		}
	}
	return strings.Join(names, ", ")
}
