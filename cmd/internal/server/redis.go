package server

import (
	"errors"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/cmd/internal/console"
)

// answerRedisCommand answers the commands that Redis clients send of their own accord, and reports
// whether words is one of those.
func (h *host) answerRedisCommand(r *replica, words []console.Word, out *console.Replies) bool {
	is := func(verb string, leastWords int) bool { return len(words) >= leastWords && words[0].Is(verb) }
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
	case is("CLIENT", 2) && (words[1].Is("SETINFO") || words[1].Is("SETNAME")):
		out.Text("OK")
	case is("SELECT", 2) && string(words[1]) == "0":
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
	var replication, keyspace []string
	for pair := range strings.FieldsSeq(status) {
		if strings.HasPrefix(pair, "version=") {
			continue
		}
		name, value, _ := strings.Cut(pair, "=")
		replication = append(replication, name+":"+value)
		if name == "keys" && value != "0" {
			keyspace = append(keyspace, "db0:keys="+value+",expires=0,avg_ttl=0")
		}
	}
	var sections []string
	addSection := func(title string, lines ...string) {
		if wantsSection(named, title) {
			lines = slices.Insert(lines, 0, "# "+title)
			sections = append(sections, strings.Join(lines, "\r\n")+"\r\n")
		}
	}
	addSection("Server", "version:"+version())
	addSection("Replication", replication...)
	addSection("Keyspace", keyspace...)
	return strings.Join(sections, "\r\n")
}

// wantsSection reports whether the arguments of INFO ask for the section with that title.
func wantsSection(named []console.Word, title string) bool {
	spellings := []string{strings.ToUpper(title), "ALL", "DEFAULT", "EVERYTHING"}
	asksForIt := func(w console.Word) bool { return slices.ContainsFunc(spellings, w.Is) }
	return len(named) == 0 || slices.ContainsFunc(named, asksForIt)
}

// redisConfig returns the name and value of a setting, or nil. It knows the two that redis-benchmark reports.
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
