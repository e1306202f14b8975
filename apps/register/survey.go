package register

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/clientport"
	"github.com/pilha-go/pilha/internal/outcome"
)

const (
	// dialTimeout is how long a server has to accept a connection, and then again to give its status.
	dialTimeout = 2 * time.Second
	// headStart is how long a survey waits for one server before it also tries the next.
	headStart = 250 * time.Millisecond
)

// A candidate is a new connection to a server that has given its status.
type candidate struct {
	server  int // an index into ClientConfig.Addrs
	socket  net.Conn
	replies *bufio.Reader
	fitness fitness
}

// discard closes the candidate, if there is one.
func (c *candidate) discard() {
	if c != nil {
		_ = c.socket.Close() // nothing is under way on it
	}
}

// A probeResult has either a candidate or an error.
type probeResult struct {
	candidate *candidate
	err       error
}

// survey returns the first server that proves fully fit, or else the fittest. It goes round the
// addresses from first, and tries the next as soon as one has disappointed or has used up its head start.
func survey(ctx context.Context, cfg ClientConfig, first int, firstHeadStart time.Duration) (*candidate, error) {
	probing, stopProbing := context.WithCancel(ctx)
	defer stopProbing()
	results := make(chan probeResult, len(cfg.Addrs))
	var found findings
	wait := firstHeadStart
	for started, ended := 0, 0; ; {
		var tryNext <-chan time.Time
		if started < len(cfg.Addrs) && probing.Err() == nil {
			server := (first + started) % len(cfg.Addrs)
			go func() { results <- probe(probing, cfg, server) }()
			started++
			tryNext = time.After(wait)
			wait = headStart
		}
		if ended == started {
			return found.conclude(ctx)
		}
		select {
		case <-tryNext:
		case r := <-results:
			ended++
			found.add(r)
		}
		if found.best != nil && found.best.fitness == fullyFit {
			stopProbing()
		}
	}
}

// findings are what a survey has learnt so far.
type findings struct {
	best     *candidate
	failures error
	refusal  error // of the password, by any server
}

func (f *findings) add(r probeResult) {
	switch {
	case errors.Is(r.err, ErrAuth):
		f.refusal = r.err
	case r.err != nil:
		f.failures = clientport.AddFailure(f.failures, r.err)
	case f.best == nil || r.candidate.fitness > f.best.fitness:
		f.best.discard()
		f.best = r.candidate
	default:
		r.candidate.discard()
	}
}

func (f *findings) conclude(ctx context.Context) (*candidate, error) {
	switch {
	case f.best != nil:
		return f.best, nil
	case f.refusal != nil:
		return nil, f.refusal
	case ctx.Err() != nil:
		return nil, fmt.Errorf("%w: not connected: %w", ErrUnavailable, outcome.Cause(ctx))
	default:
		return nil, fmt.Errorf("%w: no regserver answers: %w", ErrUnavailable, f.failures)
	}
}

// probe connects to a server, logs in, and asks for its status.
func probe(ctx context.Context, cfg ClientConfig, server int) probeResult {
	addr := cfg.Addrs[server]
	timeout := min(dialTimeout, cfg.Timeout)
	socket, err := address.Dial(ctx, addr, timeout, cfg.TLS)
	if err != nil {
		return probeResult{err: err}
	}
	c := &candidate{server: server, socket: socket, replies: bufio.NewReaderSize(socket, maxReply)}

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	disarm := context.AfterFunc(ctx, c.discard)
	err = c.handshake(cfg.Password)
	inTime := disarm()
	if !inTime {
		err = fmt.Errorf("no answer in %v", timeout)
	}
	if err != nil {
		c.discard()
		return probeResult{err: fmt.Errorf("%w (at %s)", err, addr)}
	}
	return probeResult{candidate: c}
}

func (c *candidate) handshake(password string) error {
	if password != "" {
		if _, err := c.ask([][]byte{[]byte("AUTH"), []byte(password)}); err != nil {
			return err
		}
	}
	status, err := c.ask(statusCommand)
	if err != nil {
		return err
	}
	c.fitness, err = status.fitness()
	return err
}

func (c *candidate) ask(words [][]byte) (reply, error) {
	if _, err := c.socket.Write(clientport.AppendCommand(nil, words)); err != nil {
		return nil, err
	}
	r, err := readReply(c.replies)
	if err != nil {
		return nil, err
	}
	err = r.refusal()
	if errors.Is(err, ErrUnknown) || errors.Is(err, ErrSyntax) { // it does not know the command
		return nil, errNotRegserver
	}
	return r, err
}
