package server

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// groupCommands are the commands that the shell answers, on any kind of server.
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

// atName is a prefix for other commands, which HELP shows as a command.
var atName = Command{[]string{"@name"}, "command", "give the command to that replica"}

// replicaCommands are for a server with --replicas.
var replicaCommands = []Command{
	{[]string{"KILL"}, "name", "crash a replica"},
	{[]string{"START"}, "name", "start it again"},
}

// viewlessHelp describes the commands that mean something else in a group without agreed views.
var viewlessHelp = map[string]string{
	"VIEW":   "the servers in reach",
	"FORGET": "stop waiting for a server that will not return",
	"FORCE":  "let restarted servers vote, when too few have the state",
}

// commands returns what HELP lists on this server.
func (h *host) commands() []Command {
	all := slices.Clone(h.app.Commands)
	if h.hasNamedReplicas() {
		all = append(all, atName)
		all = append(all, replicaCommands...)
	}
	for _, c := range groupCommands {
		verb := c.Verbs[0]
		if !h.app.honours(verb) {
			continue
		}
		if h.app.Viewless {
			c.Does = cmp.Or(viewlessHelp[verb], c.Does)
		}
		all = append(all, c)
	}
	return all
}

// honours reports whether one of groupCommands is of use on this kind of server.
func (a *App) honours(verb string) bool {
	switch verb {
	case "FORCE":
		return a.hasForce()
	case "BACKUP":
		return !a.Viewless
	case "MULTI", "EXEC", "DISCARD":
		return a.NoTransactions == ""
	}
	return true
}

func allVerbs(commands []Command) []string {
	var verbs []string
	for _, c := range commands {
		verbs = append(verbs, c.Verbs...)
	}
	return verbs
}

// Usage returns the command's usual verb and its arguments.
func (c *Command) Usage() string { return strings.TrimSpace(c.Verbs[0] + " " + c.Args) }

// help lists commands: as a table on a terminal, and otherwise on one line.
func help(commands []Command, asTable bool) string {
	const width = 20 // of the table's first column
	var entries []string
	for _, c := range commands {
		usage := strings.TrimSpace(strings.Join(c.Verbs, "|") + " " + c.Args)
		switch {
		case !asTable:
			entries = append(entries, usage)
		case len(usage) > width:
			entries = append(entries, fmt.Sprintf("  %s\n  %*s %s", usage, width, "", c.Does))
		default:
			entries = append(entries, fmt.Sprintf("  %-*s %s", width, usage, c.Does))
		}
	}
	if asTable {
		return strings.Join(entries, "\n")
	}
	return strings.Join(entries, "; ")
}
