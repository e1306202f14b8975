package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/view"
)

var groupCommands = []Command{
	{[]string{"STATUS"}, "", "this server's state, view and digest"},
	{[]string{"INFO"}, "[section]", "the same, as Redis has it"},
	{[]string{"VIEW", "VISTA"}, "", "the group's members, the leader first"},
	{[]string{"STACK"}, "", "this server's layers, bottom first"},
	{[]string{"FORCE"}, "[YES [ANYWAY]]", "go on without a majority that is lost for good"},
	{[]string{"FORGET"}, "name", "with --data: retire a server that will not return"},
	{[]string{"BACKUP"}, "BEGIN|NEXT", "what the backup program sends"},
	{[]string{"MULTI"}, "", "queue the commands that follow, to run them all together or none"},
	{[]string{"EXEC"}, "", "run them"},
	{[]string{"DISCARD"}, "", "drop them"},
	{[]string{"AUTH"}, "password", "log in, on a client port that has a password"},
	{[]string{"PING"}, "", "answers PONG"},
	{[]string{"HELP"}, "", "this list"},
	{[]string{"QUIT", "SAIR"}, "", "end this session"},
}

var replicaCommands = []Command{
	{[]string{"@name"}, "command", "give the command to that replica"},
	{[]string{"KILL"}, "name", "crash a replica"},
	{[]string{"START"}, "name", "start it again"},
}

func (h *host) commands() []Command {
	shared := slices.Clone(groupCommands)
	if h.app.Viewless {
		shared = slices.DeleteFunc(shared, func(c Command) bool { return c.Verbs[0] == "FORCE" && !h.app.Weighted || c.Verbs[0] == "BACKUP" })
		for i, c := range shared {
			shared[i].Does = cmp.Or(viewlessHelp[c.Verbs[0]], c.Does)
		}
	}
	if h.app.NoTransactions != "" {
		shared = slices.DeleteFunc(shared, func(c Command) bool { return slices.Contains(transactionVerbs, c.Verbs[0]) })
	}
	if len(h.names) == 0 {
		return slices.Concat(h.app.Commands, shared)
	}
	return slices.Concat(h.app.Commands, replicaCommands, shared)
}

var viewlessHelp = map[string]string{
	"VIEW": "the servers in reach", "FORGET": "stop waiting for a server that will not return",
	"FORCE": "let restarted servers vote, when too few have the state",
}

// command carries out a command that is not the application's.
func (s *session) command(ctx context.Context, r *replica, words []console.Word, out *console.Replies) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.host.flags.Timeout, s.host.late)
	defer cancel()
	known := slices.Concat(groupCommands, replicaCommands[1:])
	i := slices.IndexFunc(known, func(c Command) bool {
		return slices.ContainsFunc(c.Verbs, words[0].Is)
	})
	if i < 0 {
		return fmt.Errorf("syntax: unknown command %s; HELP lists the commands", words[0].Quoted())
	}
	c, args := known[i], words[1:]
	if c.Args == "" && len(args) > 0 {
		return fmt.Errorf("syntax: %s takes no arguments", c.Verbs[0])
	}
	reply, err := "OK", error(nil)
	switch c.Verbs[0] {
	case "STATUS":
		reply, err = s.host.status(r)
	case "VIEW":
		out.InTime(ctx, s.host.flags.Timeout, s.host.late, func(ctx context.Context) { reply, err = r.view(ctx) })
	case "STACK":
		reply = strings.Join(r.stack.Layers(), " ")
	case "FORCE":
		err = r.force(ctx, args)
	case "FORGET":
		err = s.host.forget(ctx, r, args)
	case "BACKUP":
		reply, err = s.backup(ctx, r, args)
	case "KILL", "START":
		err = s.host.killOrStart(ctx, c.Verbs[0], args)
	case "EXEC", "DISCARD":
		err = fmt.Errorf("syntax: %s without MULTI", c.Verbs[0])
	case "AUTH":
		err = errors.New("auth: no password is needed here")
	case "PING":
		reply = "PONG"
	case "HELP":
		reply = help(s.host.commands(), out.Terminal)
	case "QUIT":
		out.Quit()
	}
	if err == nil {
		out.Text(reply)
	}
	if c.Verbs[0] == "STATUS" { // it must not wait for a command behind it
		out.Send()
	}
	return err
}

var errStopped = errors.New("unavailable: the replica has stopped; with --replicas, START brings one back")

func (r *replica) view(ctx context.Context) (string, error) {
	s, err := r.control.Await(ctx, func(s control.Status) bool { return s.State != view.Joining })
	switch {
	case !r.running():
		return "", errStopped
	case err != nil && s.View.Number == 0:
		return "", fmt.Errorf("unavailable: this server is in no view: %s", r.status().Reason)
	}
	return s.View.String(), nil
}

func (r *replica) force(ctx context.Context, args []console.Word) error {
	if !r.forcible {
		return errors.New("syntax: this group needs no majority, so there is nothing to force")
	}
	status := r.status()
	isRefused := slices.ContainsFunc(status.Unreached, func(u view.Unreached) bool { return u.Refuses })
	switch {
	case len(args) == 2 && args[0].Is("YES") && args[1].Is("ANYWAY"):
		return advise(r.control.ForceAnyway(ctx))
	case len(args) == 1 && args[0].Is("YES"):
	case isRefused && status.State != view.Serving:
		return fmt.Errorf("syntax: %w: %s", view.ErrNotLost, status.Reason)
	case r.viewless:
		return errors.New("syntax: FORCE lets servers that have restarted vote with only what those in reach hold. Writes that none of them " +
			"holds are lost, even acknowledged ones. Start servers under the names of those that are gone, and type FORCE YES")
	default:
		return errors.New("syntax: FORCE goes on with only the members in reach. Writes that none of them holds are lost, " +
			"even acknowledged ones, and if the others are still running there will be two groups that never merge. " +
			"If they are gone for good, type FORCE YES")
	}
	return advise(r.control.Force(ctx))
}

func (h *host) forget(ctx context.Context, r *replica, args []console.Word) error {
	switch {
	case h.flags.Data == "" && !r.viewless:
		return errors.New("syntax: FORGET is for servers with --data; a group in memory forgets a member as soon as it has gone")
	case len(args) != 1:
		return errors.New("syntax: FORGET takes the name of one server; STATUS lists the absent ones")
	case view.CheckName(string(args[0])) != nil:
		return fmt.Errorf("syntax: %s is not a server's name", args[0].Quoted())
	}
	// Without views, a FORGET may be what lets a server in.
	able := func(s control.Status) bool { return s.State != view.Joining || r.viewless && s.View.Number != 0 }
	if _, err := r.control.Await(ctx, able); err != nil {
		return fmt.Errorf("unavailable: this server is not serving: %s", r.control.Status().Reason)
	}
	return advise(r.control.Forget(ctx, string(args[0])))
}

// advise adds what to do to the error of an operator's request.
func advise(err error) error {
	switch {
	case errors.Is(err, view.ErrNotLost):
		return fmt.Errorf("%w. Only if those are strangers at the addresses of servers that are lost, add ANYWAY", err)
	case errors.Is(err, control.ErrRange):
		return fmt.Errorf("%w; VIEW and STATUS name them all", err)
	case errors.Is(err, control.ErrUnknown):
		return fmt.Errorf("%w; STATUS shows whether it takes effect", err)
	}
	return err
}

var errRunning = errors.New("is running already")

// killOrStart answers when the others have noticed, so that a script reads the
// same each time.
func (h *host) killOrStart(ctx context.Context, verb string, args []console.Word) error {
	if len(args) != 1 {
		return fmt.Errorf("syntax: %s takes the name of one replica", verb)
	}
	i, err := h.find(args[0])
	if err != nil {
		return err
	}
	listed := func(s control.Status) bool {
		return slices.ContainsFunc(s.View.Members, func(m view.Member) bool { return m.Name == h.names[i] })
	}
	if verb == "START" {
		if err := h.restart(i); errors.Is(err, errRunning) {
			return fmt.Errorf("range: %w", err)
		} else if err != nil {
			return fmt.Errorf("unavailable: %w", err)
		}
		h.settle(ctx, func(s control.Status) bool { return serving(s) && listed(s) })
		if err := h.replica(i).stack.Err(); err != nil {
			return fmt.Errorf("unavailable: %w", err)
		}
		return nil
	}
	r := h.replica(i)
	if !r.running() {
		return fmt.Errorf("range: %s has been killed already", h.names[i])
	}
	_ = r.stack.Close() // its watcher reports a failure
	h.settle(ctx, func(s control.Status) bool { return !listed(s) || s.State == view.Minority })
	return nil
}

// help lists commands: as a table on a terminal, and otherwise on one line.
func help(commands []Command, table bool) string {
	const width = 20
	var lines []string
	for _, c := range commands {
		usage := strings.TrimSpace(strings.Join(c.Verbs, "|") + " " + c.Args)
		if table && len(usage) > width {
			usage = fmt.Sprintf("  %s\n  %*s %s", usage, width, "", c.Does)
		} else if table {
			usage = fmt.Sprintf("  %-*s %s", width, usage, c.Does)
		}
		lines = append(lines, usage)
	}
	if table {
		return strings.Join(lines, "\n")
	}
	return strings.Join(lines, "; ")
}
