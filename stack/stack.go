package stack

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"sync"
	"sync/atomic"
	"time"
)

// inboxSize is how many posted functions may wait for one layer.
const inboxSize = 1024

// ErrStopped is returned for a stack that has stopped.
var ErrStopped = errors.New("the stack has stopped")

// Shutdown travels down from the top when the stack is asked to stop cleanly.
// A layer with work to finish holds it back until it is done. When it leaves
// the bottom layer, the stack stops.
type Shutdown struct{}

// Options are a stack's surroundings. The zero value suits production.
type Options struct {
	Logger *slog.Logger // default: that of a layer's Spec, or else slog.Default()
	Rand   *rand.Rand   // default: seeded from crypto/rand
}

// A Stack is a process's layers and the goroutine that runs them. Its methods
// are safe for concurrent use, but not from its own handlers.
type Stack struct {
	ports    []*Port // the bottom end, the layers, the top end
	specs    []Spec
	profile  Settings
	buffers  []Buffer
	rand     *rand.Rand
	attached bool

	// These belong to the goroutine that runs the handlers.
	now         time.Time
	pending     [2]uint64  // for each direction, the ports whose outbox is not empty
	running     dispatcher // the current handler, which a PanicError names
	posted      callback   // the current posted function, kept here to save an allocation
	timers      timerHeap
	timerSerial uint64
	tasks       []*Task // top layer first
	scheduled   int     // how many tasks are scheduled
	started     int     // how many ports have started
	failure     error   // ErrStopped after a clean stop
	leaving     bool

	// These are shared with other goroutines.
	wake     chan struct{}         // something has been posted
	cause    atomic.Pointer[error] // failure, from when stopping is closed
	claimed  atomic.Bool           // by Start, Drive, or a Close that came first
	quitOnce sync.Once
	quit     chan struct{} // closed by Close
	stopping chan struct{} // closed after the last handler has run
	done     chan struct{} // closed after the last OnStop has run
}

// New composes layers, bottom first, into a stack that has not started yet. If
// they do not fit together, the error says what to add or move.
func New(layers ...Layer) (*Stack, error) { return NewWith(Options{}, layers...) }

// NewWith is [New] with options.
func NewWith(opts Options, layers ...Layer) (*Stack, error) {
	specs, err := describe(layers)
	if err != nil {
		return nil, err
	}
	for _, spec := range specs {
		opts.Logger = cmp.Or(opts.Logger, spec.Logger)
	}
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Rand == nil {
		var seed [32]byte
		_, _ = cryptorand.Read(seed[:]) // documented never to fail
		opts.Rand = rand.New(rand.NewChaCha8(seed))
	}
	s := &Stack{
		specs:    specs,
		profile:  profile(specs),
		rand:     opts.Rand,
		wake:     make(chan struct{}, 1),
		quit:     make(chan struct{}),
		stopping: make(chan struct{}),
		done:     make(chan struct{}),
	}
	addPort := func(name string) *Port {
		p := &Port{
			stack: s, index: len(s.ports), name: name, log: opts.Logger.With("layer", name),
			inbox:    make(chan func(), inboxSize),
			handlers: [2]map[reflect.Type]any{{}, {}},
		}
		s.ports = append(s.ports, p)
		return p
	}
	OnDown(addPort("the bottom"), func(Shutdown) { s.failure = ErrStopped })
	for i, l := range layers {
		p := addPort(specs[i].Name)
		if err := s.guard(p, "Attach", func() error { return l.Attach(p) }); err != nil {
			return nil, err
		}
		s.tasks = append(p.tasks, s.tasks...)
		s.buffers = append(s.buffers, p.buffers...)
	}
	addPort("the top")
	s.attached = true
	if err := s.checkPlacement(layers); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Stack) bottom() *Port { return s.ports[0] }

func (s *Stack) top() *Port { return s.ports[len(s.ports)-1] }

// Layers returns the layers' names, bottom first.
func (s *Stack) Layers() []string {
	var names []string
	for _, p := range s.ports[1 : len(s.ports)-1] {
		names = append(names, p.name)
	}
	return names
}

// Start starts the layers and the goroutine that runs them.
func (s *Stack) Start() error {
	if err := s.start(time.Now()); err != nil {
		return err
	}
	go s.loop()
	return nil
}

func (s *Stack) loop() {
	defer s.finish()
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var alarmAt time.Time // zero once the alarm has fired
	for s.failure == nil {
		select {
		case <-s.wake:
		case <-alarm.C:
			alarmAt = time.Time{}
		case <-s.quit:
			s.failure = ErrStopped
			return
		}
		s.turn(time.Now(), true)
		if due, ok := s.due(); ok && !due.Equal(alarmAt) {
			alarmAt = due
			alarm.Reset(time.Until(due))
		}
	}
}

// Shutdown stops the stack cleanly: the layers finish their work and leave the
// group. If ctx ends first, the stack is closed and the error wraps ctx's.
func (s *Stack) Shutdown(ctx context.Context) error {
	if !s.claimed.Load() {
		return s.Close()
	}
	// Should Post fail, one of the cases below is ready for the same reason.
	_ = s.top().Post(ctx, s.leave)
	select {
	case <-s.done:
		return s.Err()
	case <-ctx.Done():
		return errors.Join(fmt.Errorf("stopped without leaving cleanly: %w", ctx.Err()), s.Close())
	}
}

func (s *Stack) leave() {
	if !s.leaving {
		s.leaving = true
		Down(s.top(), Shutdown{})
	}
}

// Close stops the stack at once, which to its peers is a crash. It returns
// when all layers have stopped, with the value of [Stack.Err].
func (s *Stack) Close() error {
	if s.claimed.CompareAndSwap(false, true) {
		s.failure = ErrStopped
		s.finish()
	}
	s.quitOnce.Do(func() { close(s.quit) })
	<-s.done
	return s.Err()
}

// Done is closed when the stack has stopped, for whatever reason.
func (s *Stack) Done() <-chan struct{} { return s.done }

// Err returns the failure that stopped the stack. It is nil while the stack
// runs, and if Shutdown or Close stopped it.
func (s *Stack) Err() error {
	cause := s.cause.Load()
	if cause == nil || *cause == ErrStopped { //nolint:errorlint // A layer's failure may wrap it.
		return nil
	}
	return *cause
}
