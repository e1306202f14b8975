package server

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/internal/console"
)

// courtesy answers what Redis clients send of their own accord, and reports whether
// words is such a command.
func (h *host) courtesy(r *replica, words []console.Word, out *console.Replies) bool {
	is := func(verb string, least int) bool { return len(words) >= least && words[0].Is(verb) }
	switch {
	case len(words) == 2 && (words[0].Is("ECHO") || words[0].Is("PING")):
		out.Bytes(string(words[1]))
	case is("HELLO", 1):
		out.Error(errors.New("syntax: unknown command HELLO; this server speaks RESP 2"))
	case is("COMMAND", 1):
		out.List()
	case is("CONFIG", 3) && words[1].Is("GET"):
		out.List(h.redisConfig(words[2])...)
	case is("CLIENT", 2) && (words[1].Is("SETINFO") || words[1].Is("SETNAME")), is("SELECT", 2) && string(words[1]) == "0":
		out.Text("OK")
	case is("SELECT", 1):
		out.Error(errors.New("range: there is only database 0"))
	case is("INFO", 1):
		status, err := r.status()
		if err != nil {
			out.Error(err)
			break
		}
		var lines strings.Builder
		for pair := range strings.FieldsSeq("version=" + version() + " " + status) {
			fmt.Fprintf(&lines, "%s\r\n", strings.Replace(pair, "=", ":", 1))
		}
		out.Bytes(lines.String())
	default:
		return false
	}
	return true
}

// redisConfig has the two settings that redis-benchmark reports.
func (h *host) redisConfig(name console.Word) []string {
	switch {
	case name.Is("SAVE"):
		return []string{"save", ""}
	case name.Is("APPENDONLY") && h.flags.Data != "":
		return []string{"appendonly", "yes"}
	case name.Is("APPENDONLY"):
		return []string{"appendonly", "no"}
	}
	return nil
}
