package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/view"
)

// groupCommand carries out a command that is not the application's. It writes the reply, or returns an error.
func (s *session) groupCommand(ctx context.Context, r *replica, words []console.Word, out *console.Replies) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.host.flags.Timeout, s.host.errTimeout)
	defer cancel()
	known := slices.Concat(groupCommands, replicaCommands)
	i := slices.IndexFunc(known, func(c Command) bool { return c.HasVerb(words[0]) })
	if i < 0 {
		return fmt.Errorf("syntax: unknown command %s; HELP lists the commands", words[0].Quoted())
	}
	verb := known[i].Verbs[0]
	args := words[1:]
	if known[i].Args == "" && len(args) > 0 {
		return fmt.Errorf("syntax: %s takes no arguments", verb)
	}
	reply := "OK"
	var err error
	switch verb {
	case "STATUS":
		reply, err = s.host.status(r)
	case "VIEW":
		s.withTimeout(ctx, out, func(ctx context.Context) { reply, err = r.view(ctx) })
	case "STACK":
		reply = strings.Join(r.stack.Layers(), " ")
	case "FORCE":
		err = r.force(ctx, args)
	case "FORGET":
		err = s.host.forget(ctx, r, args)
	case "BACKUP":
		reply, err = s.backup.handle(ctx, r, args)
	case "KILL":
		err = s.host.kill(ctx, args)
	case "START":
		err = s.host.startAgain(ctx, args)
	case "EXEC", "DISCARD":
		err = fmt.Errorf("syntax: %s without MULTI", verb)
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
	if verb == "STATUS" { // its reply must not wait for a command behind it
		out.Send()
	}
	return err
}

var errStopped = errors.New("unavailable: the replica has stopped; with --replicas, START brings one back")

// view is VIEW. It waits for a replica that is joining.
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

// force is FORCE. Without YES it only explains what may be lost.
func (r *replica) force(ctx context.Context, args []console.Word) error {
	if !r.hasForce {
		return errors.New("syntax: this group needs no majority, so there is nothing to force")
	}
	if len(args) == 2 && args[0].Is("YES") && args[1].Is("ANYWAY") {
		return advise(r.control.ForceAnyway(ctx))
	}
	if len(args) == 1 && args[0].Is("YES") {
		return advise(r.control.Force(ctx))
	}
	status := r.status()
	isRefused := slices.ContainsFunc(status.Unreached, func(u view.Unreached) bool { return u.Refuses })
	if isRefused && status.State != view.Serving {
		return fmt.Errorf("syntax: %w: %s", view.ErrNotLost, status.Reason)
	}
	if r.viewless {
		return errors.New("syntax: FORCE lets servers that have restarted vote with only what those in reach hold. " +
			"Writes that none of them holds are lost, even acknowledged ones. " +
			"Start servers under the names of those that are gone, and type FORCE YES")
	}
	return errors.New("syntax: FORCE goes on with only the members in reach. " +
		"Writes that none of them holds are lost, even acknowledged ones, " +
		"and if the others are still running there will be two groups that never merge. " +
		"If they are gone for good, type FORCE YES")
}

// forget is FORGET.
func (h *host) forget(ctx context.Context, r *replica, args []console.Word) error {
	switch {
	case h.flags.Data == "" && !r.viewless:
		return errors.New("syntax: FORGET is for servers with --data; " +
			"a group in memory forgets a member as soon as it has gone")
	case len(args) != 1:
		return errors.New("syntax: FORGET takes the name of one server; STATUS lists the absent ones")
	case view.CheckName(string(args[0])) != nil:
		return fmt.Errorf("syntax: %s is not a server's name", args[0].Quoted())
	}
	// Without views, a FORGET may be what lets this server finish joining, so it does not wait for that.
	canForget := func(s control.Status) bool { return s.State != view.Joining || r.viewless && s.View.Number != 0 }
	if _, err := r.control.Await(ctx, canForget); err != nil {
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
