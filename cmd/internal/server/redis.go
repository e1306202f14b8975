package server

import (
	"errors"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/cmd/internal/console"
)

// courtesy answers what Redis clients send of their own accord, and reports whether
// words is such a command.
func (h *host) courtesy(r *replica, words []console.Word, out *console.Replies) bool {
	is := func(verb string, least int) bool { return len(words) >= least && words[0].Is(verb) }
	switch {
	case len(words) == 2 && (words[0].Is("ECHO") || words[0].Is("PING")):
		out.Bytes(string(words[1]))
	case is("HELLO", 1): // the client port has answered it already
		out.Error(errors.New("syntax: HELLO is for Redis clients, on the client port"))
	case is("COMMAND", 1):
		out.List()
	case is("CONFIG", 3) && words[1].Is("GET"):
		setting := h.redisConfig(words[2])
		out.Map(len(setting)/2, func(int) {
			out.Bytes(setting[0])
			out.Bytes(setting[1])
		})
	case is("CLIENT", 2) && (words[1].Is("SETINFO") || words[1].Is("SETNAME")), is("SELECT", 2) && string(words[1]) == "0":
		out.Text("OK")
	case is("SELECT", 1):
		out.Error(errors.New("range: there is only database 0"))
	case is("INFO", 1):
		if status, err := h.status(r); err != nil {
			out.Error(err)
		} else {
			out.Bytes(info(status, words[1:]))
		}
	default:
		return false
	}
	return true
}

// info puts a reply to STATUS in the sections of Redis's INFO: those that are named, or else all.
func info(status string, named []console.Word) string {
	sections := [][]string{{"Server", "version:" + version()}, {"Replication"}, {"Keyspace"}}
	for pair := range strings.FieldsSeq(status) {
		if strings.HasPrefix(pair, "version=") {
			continue
		}
		name, value, _ := strings.Cut(pair, "=")
		if sections[1] = append(sections[1], name+":"+value); name == "keys" && value != "0" {
			sections[2] = append(sections[2], "db0:keys="+value+",expires=0,avg_ttl=0")
		}
	}
	var texts []string
	for _, lines := range sections {
		if len(named) == 0 || slices.ContainsFunc(named, func(w console.Word) bool {
			return w.Is(strings.ToUpper(lines[0])) || w.Is("ALL") || w.Is("DEFAULT") || w.Is("EVERYTHING")
		}) {
			texts = append(texts, "# "+strings.Join(lines, "\r\n")+"\r\n")
		}
	}
	return strings.Join(texts, "\r\n")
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
