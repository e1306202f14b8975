package server

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

const envPrefix = "PILHA_"

// serviceVariable matches what Kubernetes sets for a Service whose name starts with pilha.
var serviceVariable = regexp.MustCompile(`_(SERVICE_(HOST|PORT).*|PORT(_\d+_.*)?)$|^PILHA_SERVICE_`)

// effectOfEmpty has the variables that turn a protection off by being empty, and what the server then does.
var effectOfEmpty = map[string]string{
	"PILHA_TLS_CERT":      "the client port has no TLS",
	"PILHA_TLS_KEY":       "the client port has no TLS",
	"PILHA_TLS_CLIENT_CA": "clients need no certificate",
	"PILHA_KEY_FILE":      "the group has no key",
	"PILHA_PASSWORD_FILE": "clients need no password",
}

// environmentWarnings returns what is likely to be a mistake among the variables, once the flags
// have been parsed.
func environmentWarnings(environ []string, flags []*kong.Flag) (warnings []string) {
	var known []string
	for _, flag := range flags {
		known = append(known, flag.Envs...)
		for _, name := range flag.Envs {
			given := slices.Contains(environ, name+"=") || flag.Set
			effect := effectOfEmpty[name]
			if effect != "" && given && flag.Target.String() == "" {
				warnings = append(warnings, fmt.Sprintf("%s or --%s is empty, so %s", name, flag.Name, effect))
			}
		}
	}
	for _, pair := range environ {
		name, _, _ := strings.Cut(pair, "=")
		isOurs := strings.HasPrefix(strings.ToUpper(name), envPrefix) && !serviceVariable.MatchString(name)
		if isOurs && !slices.Contains(known, name) {
			warning := name + " is ignored, as this server has no such flag" + suggest(name, known)
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

// suggest returns a clause that offers the known variable which begins most like name, or nothing.
func suggest(name string, known []string) string {
	name = strings.ToUpper(name)
	best, longest := "", len(envPrefix)+2
	for _, candidate := range known {
		common := 0
		for common < min(len(name), len(candidate)) && name[common] == candidate[common] {
			common++
		}
		if common > longest {
			best, longest = candidate, common
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + best + "?"
}
