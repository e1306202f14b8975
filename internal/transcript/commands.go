package transcript

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// execute runs one of the commands that the package comment lists, and returns what it prints.
func (c *Cluster) execute(verb string, args []string) (string, error) {
	switch verb {
	case "status":
		return c.show(args, c.statusOf)
	case "events":
		return c.show(args, takeEvents)
	case "state":
		return c.show(args, stateOf)
	case "skip-events":
		_, err := c.show(args, takeEvents)
		return "", err
	}
	return "", c.act(verb, args)
}

// act runs a command that prints nothing.
func (c *Cluster) act(verb string, args []string) error {
	switch verb {
	case "start":
		return c.start(args)
	case "restart":
		return c.restart(args)
	case "crash":
		return c.onProcesses(args, Process.Crash)
	case "leave":
		return c.onProcesses(args, Process.Leave)
	case "pause":
		return c.setPaused(args, true)
	case "resume":
		return c.setPaused(args, false)
	case "skew":
		return withDuration(args, 1, func(d time.Duration) { c.Sim.Skew(args[0], d) })
	case "wipe":
		return c.wipe(args)
	case "cut":
		return onLink(args, c.Sim.Cut)
	case "mend":
		return onLink(args, c.Sim.Mend)
	case "partition":
		return c.partition(args)
	case "delay":
		return withDuration(args, 2, func(d time.Duration) { c.Sim.Delay(args[0], args[1], d) })
	case "heal":
		c.Sim.Heal()
		return nil
	case "run":
		return withDuration(args, 0, c.Sim.Run)
	case "when":
		return c.when(args)
	}
	return c.request(verb, args)
}

func (c *Cluster) start(args []string) error {
	var names []string
	var command Command
	for _, arg := range args {
		option, value, isOption := strings.Cut(arg, "=")
		switch {
		case !isOption:
			names = append(names, arg)
		case option == "seeds":
			command.Seeds = strings.Split(value, ",")
		case option == "expect":
			expect, err := strconv.Atoi(value)
			if err != nil {
				return err
			}
			command.Expect = expect
		default:
			return fmt.Errorf("there is no option %q", option)
		}
	}
	if command.Expect > 0 && command.Seeds == nil {
		command.Seeds = names
	}
	for _, name := range names {
		command.Name = name
		if err := c.startOne(command); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) restart(names []string) error {
	for _, name := range names {
		m, err := c.member(name)
		if err != nil {
			return err
		}
		if err := c.startOne(m.command); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) startOne(command Command) error {
	process, err := c.Start(command)
	if err != nil {
		return err
	}
	m := c.members[command.Name]
	if m == nil {
		return errors.New("the stack has no layer from NewApp")
	}
	m.command = command
	m.process = process
	m.paused = false
	return nil
}

func (c *Cluster) setPaused(names []string, paused bool) error {
	act := Process.Resume
	if paused {
		act = Process.Pause
	}
	if err := c.onProcesses(names, act); err != nil {
		return err
	}
	for _, name := range names {
		c.members[name].paused = paused
	}
	return nil
}

func (c *Cluster) onProcesses(names []string, do func(Process)) error {
	if len(names) == 0 {
		return errors.New("it needs the name of a process")
	}
	for _, name := range names {
		m, err := c.member(name)
		if err != nil {
			return err
		}
		do(m.process)
	}
	return nil
}

func (c *Cluster) wipe(names []string) error {
	if c.Wipe == nil {
		return errors.New("this cluster has no disks")
	}
	for _, name := range names {
		if _, err := c.member(name); err != nil {
			return err
		}
		c.Wipe(name)
	}
	return nil
}

func onLink(args []string, do func(from, to string)) error {
	if len(args) != 2 {
		return errors.New("it needs the names of two processes")
	}
	do(args[0], args[1])
	return nil
}

// withDuration calls do with the duration that follows the given number of names in args.
func withDuration(args []string, names int, do func(time.Duration)) error {
	if len(args) != names+1 {
		return fmt.Errorf("it needs %d names and a duration", names)
	}
	d, err := time.ParseDuration(args[names])
	if err != nil {
		return err
	}
	do(d)
	return nil
}

func (c *Cluster) partition(args []string) error {
	sides := strings.Split(strings.Join(args, " "), "|")
	if len(sides) < 2 {
		return errors.New("it needs two sides or more, with | between them")
	}
	var earlier []string
	for _, side := range sides {
		names := strings.Fields(side)
		c.Sim.Partition(earlier, names)
		earlier = append(earlier, names...)
	}
	return nil
}

// when has a command run at a step of a protocol. That step must come before the script ends, or
// the simulator's check fails.
func (c *Cluster) when(args []string) error {
	group, ok := c.Sim.(interface {
		When(name, step string, fn func())
	})
	if !ok {
		return errors.New("only a sim.Group can wait for a step")
	}
	then := slices.Index(args, "then")
	if then < 2 || then == len(args)-1 {
		return errors.New("its form is: when NAME STEP then COMMAND")
	}
	step := strings.Join(args[1:then], " ")
	command := args[then+1:]
	group.When(args[0], step, func() {
		err := c.act(command[0], command[1:])
		c.failure = errors.Join(c.failure, err)
	})
	return nil
}

// request hands a request to the application of the process that is named first in args.
func (c *Cluster) request(verb string, args []string) error {
	request := c.Requests[verb]
	if request == nil {
		request = requests[verb]
	}
	if request == nil {
		return errors.New("there is no such command")
	}
	if len(args) == 0 {
		return errors.New("it needs the name of a process")
	}
	m, err := c.member(args[0])
	if err != nil {
		return err
	}
	if !m.process.Up() {
		return fmt.Errorf("%s has stopped", args[0])
	}

	// Only this goroutine empties the inbox, so Post must not wait for room.
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	app := m.app
	m.process.Wake()
	return app.Port.Post(noWait, func() {
		if err := request(app, args[1:]); err != nil {
			c.failure = errors.Join(c.failure, fmt.Errorf("%s at %s: %w", verb, app.Name, err))
		}
	})
}
