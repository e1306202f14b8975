package transcript

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pilha-go/pilha/view"
)

// A Simulator is a simulated network and clock: a *sim.Sim or a *sim.Group. This package may not
// import the simulator, which is a layer.
type Simulator interface {
	Run(d time.Duration)
	Cut(from, to string)
	Mend(from, to string)
	Partition(side, other []string)
	Delay(from, to string, d time.Duration)
	Throttle(from, to string, bytesPerSecond int)
	Heal()
	Skew(name string, d time.Duration)
	Check() error
}

// A Process is one run of a simulated process: a *sim.Node or a *sim.Member.
type Process interface {
	Up() bool
	Err() error
	Wake()
	Crash()
	Leave()
	Pause()
	Resume()
}

// A Command is what a process is started with. It converts to a sim.Command.
type Command struct {
	Name   string
	Seeds  []string
	Expect int
}

// A Request is something that an application does. It runs as a handler of the application's stack.
type Request func(app *App, args []string) error

// A Cluster is the simulated processes that commands act on. A test sets Sim and Start.
type Cluster struct {
	Sim Simulator
	// Start starts a process, whose top layer must come from [Cluster.NewApp].
	Start func(Command) (Process, error)
	// Wipe empties the disk of a process. Without it there is no command wipe.
	Wipe func(name string)
	// DescribeView, if set, replaces the usual form of a view, "view 3: a b, joiners c".
	DescribeView func(view.View) string
	// Requests are commands beside those that this package has.
	Requests map[string]Request

	members map[string]*member
	names   map[view.ID]string // of every incarnation that has been in a view
	failure error              // of a command that ran while time passed
}

// A member is a name, and the latest process that has had it.
type member struct {
	command Command
	process Process
	paused  bool
	app     *App
	events  []string // of all its processes, since they were last printed
}

// NewApp returns the top layer for the process of that name, which is being started.
func (c *Cluster) NewApp(name string) *App {
	if c.members == nil {
		c.members = map[string]*member{}
		c.names = map[view.ID]string{}
	}
	if c.members[name] == nil {
		c.members[name] = &member{}
	}
	m := c.members[name]
	m.app = &App{Name: name, cluster: c, member: m}
	return m.app
}

// App returns the application of the latest process of that name, which must have been started.
func (c *Cluster) App(name string) *App { return c.members[name].app }

func (c *Cluster) member(name string) (*member, error) {
	m := c.members[name]
	if m == nil {
		return nil, fmt.Errorf("%q has never been started", name)
	}
	return m, nil
}

// Do runs a script, which has one command on each line, and returns what it prints. It then asks
// the simulator whether a guarantee has been violated.
func (c *Cluster) Do(script string) (string, error) {
	var printed strings.Builder
	for line := range strings.Lines(script) {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		output, err := c.execute(words[0], words[1:])
		if err != nil {
			return "", fmt.Errorf("%s: %w", strings.TrimSpace(line), err)
		}
		printed.WriteString(output)
	}
	return printed.String(), errors.Join(c.failure, c.Sim.Check())
}

func (c *Cluster) describeView(v view.View) string {
	if c.DescribeView != nil {
		return c.DescribeView(v)
	}
	if len(v.Joiners) == 0 {
		return v.String()
	}
	text := v.String() + ", joiners"
	for _, joiner := range v.Joiners {
		text += " " + joiner.Name
	}
	return text
}
