package register

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/clientport"
)

// A request is one attempt at a call, on one connection, whose lock guards it. One without operations
// asks for the server's status.
type request struct {
	// ops and results are the caller's, so they are off limits once the request has ended.
	ops     []Op
	results []Result

	sent     bool // some of its bytes may have been written to the socket
	answered int  // how many of its replies have come
	ended    bool
	done     chan struct{} // closed when it ends
}

func (r *request) asksStatus() bool { return len(r.ops) == 0 }

// send appends the request's commands to what is about to be written.
func (r *request) send(buf []byte) []byte {
	r.sent = true
	if r.asksStatus() {
		return clientport.AppendCommand(buf, statusCommand)
	}
	for _, op := range r.ops {
		buf = appendCommand(buf, op)
	}
	return buf
}

// take records the next reply, unless the caller has given up.
func (r *request) take(next reply) error {
	if !r.ended {
		result, err := next.result(r.ops[r.answered])
		if err != nil {
			return err
		}
		r.results[r.answered] = result
	}
	r.answered++
	return nil
}

func (r *request) isAnswered() bool { return r.answered == len(r.ops) }

// abort ends the request, unless it has ended. Each operation that has no reply gets an error that says
// whether it may take effect.
func (r *request) abort(addr string, cause error) {
	if r.ended {
		return
	}
	unavailable := fmt.Errorf("%w: not applied by %s: %w", ErrUnavailable, addr, cause)
	unknown := fmt.Errorf("%w: it was sent to %s, but no answer came (%w), so it may or may not take effect",
		ErrUnknown, addr, cause)
	for i := r.answered; i < len(r.ops); i++ {
		if r.sent && r.ops[i].Kind != OpRead {
			r.results[i] = Result{Err: unknown}
		} else {
			r.results[i] = Result{Err: unavailable}
		}
	}
	r.end()
}

func (r *request) end() {
	if !r.ended {
		r.ended = true
		close(r.done)
	}
}
