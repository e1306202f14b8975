package register

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	// checkEvery is how often a client asks its server for its status. A connection that has owed a reply
	// for that long has stalled.
	checkEvery = 500 * time.Millisecond
	// stalledHeadStart is how long a server whose connection has stalled has to show, on a new connection,
	// that it still serves. It may only be waiting for its group. To leave it would then put the writes
	// under way in doubt for nothing.
	stalledHeadStart = time.Second
	// While calls keep failing, the pause between surveys doubles from minBackoff to maxBackoff.
	minBackoff = 5 * time.Millisecond
	maxBackoff = 250 * time.Millisecond
)

// A choice is where calls go until the next survey has ended.
type choice struct {
	conn *conn // nil if no server can take calls
	err  error // why conn is nil

	failed     chan struct{} // tells the selector that a call waits for another choice
	superseded chan struct{} // closed once there is one
}

// attempt sends operations once, and sets all of their results.
func (c *choice) attempt(ctx context.Context, ops []Op, results []Result) {
	if c.conn == nil {
		failAll(results, c.err)
		return
	}
	c.conn.do(ctx, ops, results)
}

// A selector chooses the server that a [Client] uses. One goroutine makes all of its choices.
type selector struct {
	cfg     ClientConfig
	current atomic.Pointer[choice]

	ctx     context.Context // ends when the client is closed
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup // the selector's goroutine, and one for each connection

	server     int // the index of the last server that was chosen
	backoff    time.Duration
	lastSurvey time.Time // when it ended
}

func startSelector(cfg ClientConfig, first *candidate) *selector {
	s := &selector{cfg: cfg}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.adopt(first)
	s.workers.Go(s.run)
	return s
}

func (s *selector) stop() {
	s.cancel(errClientClosed)
	s.workers.Wait()
}

// awaitNext reports that a call has failed under a choice, and waits for the next choice.
func (s *selector) awaitNext(ctx context.Context, failed *choice) error {
	if ctx.Err() == nil {
		notify(failed.failed)
	}
	select {
	case <-failed.superseded:
	case <-ctx.Done():
	case <-s.ctx.Done():
	}
	if s.ctx.Err() != nil {
		return errClientClosed
	}
	return outcome.Cause(ctx)
}

func (s *selector) run() {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for s.ctx.Err() == nil {
		select {
		case <-s.current.Load().failed:
			s.backOff()
			s.choose(s.server+1, headStart)
		case <-ticker.C:
			s.check()
		case <-s.ctx.Done():
		}
	}
}

// backOff paces the surveys that failed calls ask for. The first in a while begins at once.
func (s *selector) backOff() {
	elapsed := time.Since(s.lastSurvey)
	if elapsed > maxBackoff {
		s.backoff = minBackoff
		return
	}
	select {
	case <-time.After(s.backoff - elapsed):
	case <-s.ctx.Done():
	}
	s.backoff = min(max(2*s.backoff, minBackoff), maxBackoff)
}

// check looks for another server if the current one has failed, stalled or stopped serving.
func (s *selector) check() {
	c := s.current.Load().conn
	if c == nil || !c.isAlive() {
		s.choose(s.server+1, headStart)
		return
	}
	c.askStatus()
	switch {
	case c.lastFitness() < backup:
		s.choose(s.server+1, headStart)
	case c.silentFor() >= checkEvery:
		s.choose(s.server, stalledHeadStart)
	}
}

// choose surveys the servers, and makes a new choice. A live connection gives way only to another
// server that serves.
func (s *selector) choose(first int, firstHeadStart time.Duration) {
	best, err := survey(s.ctx, s.cfg, first, firstHeadStart)
	s.lastSurvey = time.Now()
	old := s.current.Load()
	defer close(old.superseded)

	isAlive := old.conn != nil && old.conn.isAlive()
	otherServes := best != nil && best.server != s.server && best.fitness >= backup
	switch {
	case isAlive && otherServes:
		s.adopt(best)
		old.conn.retire()
	case isAlive:
		best.discard()
		s.publish(old.conn, nil)
	case best != nil:
		s.adopt(best)
	default:
		s.publish(nil, err)
	}
}

// adopt sends calls to a candidate from now on. One that is still joining gets none: a write that
// waited there could not move to a server that is ready sooner.
func (s *selector) adopt(best *candidate) {
	s.server = best.server
	addr := s.cfg.Addrs[best.server]
	if best.fitness == joining {
		best.discard()
		s.publish(nil, fmt.Errorf("%w: %s has not joined its group yet", ErrUnavailable, addr))
		return
	}
	c := newConn(s.ctx, best, addr, s.cfg.Timeout)
	s.workers.Go(c.run)
	s.publish(c, nil)
}

func (s *selector) publish(c *conn, err error) {
	s.current.Store(&choice{conn: c, err: err, failed: make(chan struct{}, 1), superseded: make(chan struct{})})
}

// notify wakes the reader of a channel that has a buffer of one, and never blocks.
func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
