package quorum

import (
	"errors"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/feed"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message, each with what follows it.
const (
	kindReport = feed.FirstKind + iota // a slotReport
	kindFetch                          // the ID of a phase, its number of keys, and the keys
	kindStore                          // the same, with a cell after each key
	kindAnswer                         // the same ID and number, and for a fetch the cells
	kindForce                          // nothing
	kindPing                           // a ticket
	kindPong                           // the same ticket
)

type layer struct {
	cfg  Config
	port *stack.Port
	// reviewTask runs review at the end of the turn. Every part schedules it after a change.
	reviewTask *stack.Task

	replica     *replica
	voters      *voters
	request     *slotRequest
	coordinator *coordinator

	caughtUp       bool
	meshStatus     view.Status
	reportedStatus view.Status
	reportedVotes  int // the weight in reach, or -1 before the first report
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg, reportedVotes: -1} }

func (l *layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "quorum",
		Needs:    []stack.Guarantee{layers.Mesh},
		Provides: []stack.Guarantee{layers.Replication, layers.Cells},
		Settings: l.cfg.settings(),
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.Check(); err != nil {
		return err
	}
	if p.Has(layers.Storage) {
		return errors.New("it keeps its cells in memory, so it does not go with storage")
	}
	l.port = p
	l.replica = newReplica(p, func(from view.ID, ticket uint64) { l.request.round.onReply(from, ticket) })
	l.reviewTask = p.NewTask(l.review)
	l.voters = &voters{port: p, review: l.reviewTask, weights: l.cfg}
	l.request = newSlotRequest(p, l.reviewTask, l.voters, l.replica)
	l.coordinator = newCoordinator(p, l.reviewTask, l.voters, l.replica)

	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(s view.Status) {
		l.meshStatus = s
		l.reportStatus()
	})
	stack.OnDown(p, l.coordinator.begin)
	stack.OnDown(p, l.onForce)
	stack.OnDown(p, l.onForget)
	stack.OnDown(p, func(e stack.Shutdown) {
		l.request.leave()
		stack.Down(p, e)
	})
	p.OnStart(func() error {
		l.voters.self.process = max(p.Rand().Uint64(), 1)
		return nil
	})
	return nil
}

func (l *layer) onReach(r layers.Reach) {
	first := !l.voters.inGroup()
	l.voters.reach = r
	if first {
		l.enterGroup(&r)
	}
	l.replica.cells.Follow(&r)
	l.voters.followReach()
	stack.Up(l.port, r)
	l.reviewTask.Schedule()
}

// enterGroup takes the group's weights, and lets the mesh open its sessions.
func (l *layer) enterGroup(r *layers.Reach) {
	l.voters.weights = l.cfg.inGroup(r.Settings)
	if err := l.voters.weights.Check(); err != nil {
		refuse(l.port, err.Error())
		return
	}
	stack.Down(l.port, layers.Open{})
	if r.Founder {
		l.request.takeFirstSlot()
	}
}

func (l *layer) onReceive(e layers.Receive) {
	kind := l.replica.cells.Receive(&e) // zero if the feed has handled the message
	from := l.voters.peer(e.From)
	if from == nil {
		return
	}
	switch kind {
	case kindReport:
		l.onReport(from, e.Msg)
	case kindFetch, kindStore, kindAnswer:
		l.onAccessMessage(from, kind, e.Msg)
	case kindForce:
		l.request.force()
		l.reviewTask.Schedule()
	case kindPing:
		ticket, ok := e.Msg.Pop()
		if ok {
			from.send(l.port, stack.Message{}, kindPong, ticket)
		}
	case kindPong:
		ticket, ok := e.Msg.Pop()
		if ok {
			l.request.round.onReply(from.ID, ticket)
		}
	}
}

func (l *layer) onReport(from *peer, msg stack.Message) {
	report, err := codec.Decode[slotReport](msg)
	if err != nil {
		return
	}
	newVoter := l.voters.takeReport(from, &report)
	if newVoter {
		l.coordinator.resendTo(from)
	}
	l.reviewTask.Schedule()
}

func (l *layer) onAccessMessage(from *peer, kind uint64, msg stack.Message) {
	var phaseID, keys uint64
	ok := codec.Pop(&msg, &phaseID, &keys)
	if !ok {
		return
	}
	switch kind {
	case kindFetch:
		cells := l.replica.serveFetch(msg)
		from.send(l.port, cells, kindAnswer, phaseID, keys)
	case kindStore:
		l.replica.serveStore(from.ID, msg)
		from.send(l.port, stack.Message{}, kindAnswer, phaseID, keys)
	case kindAnswer:
		l.coordinator.onAnswer(from, phaseID, int(keys), msg)
	}
}

// onForce lets this process and those in reach vote, once they have copied each other's cells.
func (l *layer) onForce(force view.Force) {
	err := l.checkForce(force)
	if err == nil {
		l.request.force()
		for _, p := range l.voters.peers {
			p.send(l.port, stack.Message{}, kindForce)
		}
		l.reviewTask.Schedule()
	}
	stack.Up(l.port, view.Forced{Err: err})
}

func (l *layer) checkForce(force view.Force) error {
	v := l.voters
	if !v.inGroup() {
		return errors.New("this server is in no group")
	}
	if v.self.voting && v.weightInReach() >= max(v.weights.Read, v.weights.Write) {
		return errors.New("a quorum is in reach, so there is nothing to force")
	}
	if err := membership.CheckForce(force, l.meshStatus.Unreached); err != nil {
		return err
	}
	somePeerWaits := v.anyPeer(func(p *peer) bool { return !p.voting })
	if v.self.voting && !somePeerWaits {
		return errors.New("votes cannot be forced, only taken over; " +
			"first start servers under the names of those that are lost")
	}
	return nil
}

// onForget vacates the slots of a server that is out of reach, and has the mesh forget it too.
func (l *layer) onForget(e view.Forget) {
	if slices.Contains(l.voters.unlistedHolders(), e.Name) {
		l.voters.vacate(e.Name)
		stack.Up(l.port, view.Forgotten{}) // the mesh would answer that there is no such server
		return
	}
	if slices.Contains(l.voters.reach.Absent, e.Name) {
		l.voters.vacate(e.Name)
	}
	stack.Down(l.port, e)
}

// review does whatever the changes of this turn have made possible.
func (l *layer) review() {
	l.request.advance()
	l.coordinator.advance()

	votes := l.voters.weightInReach()
	if !l.caughtUp && l.mayServe(votes) {
		l.caughtUp = true
		stack.Down(l.port, view.CaughtUp{})
	}
	if votes != l.reportedVotes {
		l.reportedVotes = votes
		stack.Up(l.port, view.Figure{Name: "votes", Value: uint64(votes)})
	}
	l.reportStatus()
}

// mayServe reports whether the process may begin to serve with so many votes in reach. It waits for
// a write quorum, except that a read quorum is enough for the successor of an earlier process.
func (l *layer) mayServe(votes int) bool {
	v := l.voters
	if !v.self.voting {
		return false
	}
	return votes >= v.weights.Write || (votes >= v.weights.Read && v.ownSlot().Inherited)
}

// reportStatus passes up the mesh's status, corrected for a lack of votes, if that is news.
func (l *layer) reportStatus() {
	status := l.meshStatus
	if l.voters.inGroup() && !l.request.leaving {
		l.addVotesTo(&status)
	}
	if !membership.SameStatus(&status, &l.reportedStatus) {
		l.reportedStatus = status
		stack.Up(l.port, status)
	}
}

func (l *layer) addVotesTo(status *view.Status) {
	v := l.voters
	if !v.self.voting {
		status.State = view.Joining
		if l.request.waitingFor != "" {
			status.Reason = membership.Explain(l.request.waitingFor, status.Unreached)
		}
		return
	}
	if v.weightInReach() < v.weights.Write {
		status.Reason = membership.Explain(v.noQuorum(v.weights.Write), status.Unreached)
		if status.State == view.Serving {
			status.State = view.Minority
		}
	}
}

// refuse stops the stack, because this process cannot be part of the group.
func refuse(p *stack.Port, reason string) { p.Fail(&view.RefusedError{Reason: reason}) }
