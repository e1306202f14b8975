package repair

import (
	"fmt"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A validator keeps the records of a server that has missed a purge out of the store, since they
// could undo deletes. It refuses a peer that has missed one, and stops this server if it has.
type validator struct {
	port       *stack.Port
	jobs       *jobQueue
	peers      *peerSet
	heartbeats *heartbeatSender
	rounds     *rounds

	latestPurge uint64 // the highest purged watermark that peers have been checked against
}

// validate decides, from a peer's first heartbeat, whether the two may exchange records.
func (v *validator) validate(p *peer) {
	own := v.jobs.marks
	v.latestPurge = max(v.latestPurge, own.purged)
	if p.marks.missedPurge(v.latestPurge) {
		p.refused = true
		v.port.Log().Warn("a forgotten server has come back too late, and is refused", "name", p.Name)
	}
	if own.missedPurge(p.marks.purged) {
		p.refused = true // learnPurge is about to stop this server
	}
	v.learnPurge(p)
	if p.refused {
		return
	}

	// A server without records adopts the peer's watermark: all that it is going to get will be as
	// safe as the peer's records.
	synced := p.marks.synced
	v.jobs.do(func(t *trackedTable) {
		if t.marks.oldestLive == noRecords {
			t.raiseSynced(synced)
		}
	}, nil)
}

// recheck acts on the watermarks in a later heartbeat.
func (v *validator) recheck(p *peer) {
	if p.refused {
		if !p.marks.missedPurge(v.latestPurge) {
			v.restartSession(p)
		}
		return
	}
	if p.marks.purged > v.jobs.marks.purged {
		v.learnPurge(p)
	}
}

// restartSession takes nothing more from a peer until it has been validated in a new session.
func (v *validator) restartSession(p *peer) {
	p.refused = true
	v.rounds.discardProbedRecords()
	stack.Down(v.port, layers.Break{Peer: p.ID})
}

// learnPurge checks this server and its peers against the purge that one peer reports.
func (v *validator) learnPurge(from *peer) {
	if from.marks.purged > v.latestPurge {
		// A newcomer may have trusted a forgotten server before it met anyone who knew of the purge.
		v.latestPurge = from.marks.purged
		for _, p := range v.peers.all {
			if p.isTrusted() && p.marks.missedPurge(v.latestPurge) {
				v.restartSession(p)
			}
		}
	}
	v.announcePurge(from.marks.purged, func(missed bool) {
		if missed {
			v.port.Fail(forgottenError(from.Name))
		}
	})
}

func forgottenError(purger string) error {
	const reason = "this server was forgotten, and %s has since purged deletions that its records would undo; " +
		"start it again without them (with --data, move the directory away)"
	return &view.RefusedError{Forgotten: true, Reason: fmt.Sprintf(reason, purger)}
}

// announcePurge stores the news of a purge, unless this server has missed it, and passes the news
// on. The peers thus hear of the purge before they get any record that has come here since.
func (v *validator) announcePurge(purged uint64, then func(missed bool)) {
	var missed, isNews bool
	v.jobs.do(func(t *trackedTable) {
		missed = t.marks.missedPurge(purged)
		if missed {
			return
		}
		isNews = purged > t.marks.purged
		t.raiseWatermarks(purged, purged)
		if isNews {
			t.Sync()
		}
	}, func() {
		if isNews {
			for _, p := range v.peers.all {
				v.heartbeats.sendWatermarks(p.ID)
			}
		}
		then(missed)
	})
}
