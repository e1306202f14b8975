package group

import (
	"context"
	"maps"
	"slices"
)

// A handlerJob is one request, and what handles it. The handler's context leads to it.
type handlerJob struct {
	group   *Group
	ctx     context.Context
	cancel  context.CancelCauseFunc
	handler handler // or nil
	from    *peer
	number  uint64
	request []byte

	// isAwaited is set if a receive loop waits for the response, directly or through other handlers, while
	// senders wait for that loop. The handler's sends then count as replies. The endpoint's lock guards it.
	isAwaited bool
}

type jobKey struct{}

// jobOf returns the job of this member whose handler was given ctx, or a context that it derives from.
func (g *Group) jobOf(ctx context.Context) *handlerJob {
	job, _ := ctx.Value(jobKey{}).(*handlerJob)
	if job == nil || job.group != g {
		return nil
	}
	return job
}

// isAwaited reports whether ctx is that of an awaited job. The lock must be held, as for all that follows.
func (g *Group) isAwaited(ctx context.Context) bool {
	job := g.jobOf(ctx)
	return job != nil && job.isAwaited
}

// tellAwaited tells a peer that a receive loop waits for a request. The stack must then be told to send.
func (g *Group) tellAwaited(p *peer, r *request) {
	if !r.isOver {
		g.out.add(outgoing{to: p.ID, kind: kindAwaited, number: r.number})
	}
}

// onAwaited marks a job, and passes the mark on to the requests that its handler has under way.
func (g *Group) onAwaited(from *peer, number uint64) {
	job := from.serving.jobs[number]
	if job == nil || job.isAwaited {
		return
	}
	job.isAwaited = true
	for _, m := range g.shown.Members {
		p := g.peers[m.ID]
		for _, n := range slices.Sorted(maps.Keys(p.asking.requests)) {
			if r := p.asking.requests[n]; r.madeBy == job {
				g.tellAwaited(p, r)
			}
		}
	}
	g.sending.task.Schedule()
	g.wake()
}
