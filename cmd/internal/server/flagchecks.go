package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/view"
)

// maxReplicas bounds --replicas, whose members are named by single letters.
const maxReplicas = 16

// Check says what is wrong with the flags. It also splits --join into single addresses.
func (f *Flags) Check() error {
	_, joinInEnvironment := os.LookupEnv("PILHA_JOIN")
	joinWasGiven := joinInEnvironment || len(f.Join) > 0
	f.Join = splitList(f.Join)
	if f.Timeout <= 0 {
		return errors.New("--timeout must be above zero")
	}
	if f.Command != "" {
		return f.checkTool()
	}
	if err := f.checkCombinations(joinWasGiven); err != nil {
		return err
	}
	if err := f.checkValues(); err != nil {
		return err
	}
	return errors.Join(
		f.checkPort("--http", f.HTTP, true, ""), // the status page shows no data, and changes nothing
		f.checkPort("--bind", f.Bind, f.KeyFile != "", "join the group; add --key-file"),
		f.checkPort("--listen", f.Listen, f.PasswordFile != "", "read and write; add --password-file"))
}

// splitList splits each of a flag's values at commas and blanks.
func splitList(values []string) []string {
	isSeparator := func(r rune) bool { return r == ',' || unicode.IsSpace(r) }
	return strings.FieldsFunc(strings.Join(values, ","), isSeparator)
}

// onCommandLine reports whether a flag's value differs from its environment variable. A server ignores a
// tool's flag that comes from the environment, since the two may share one.
func onCommandLine(value, variable string) bool { return value != os.Getenv(variable) }

// checkCombinations refuses a server's flags that do not go together, and sizes that no group can have.
func (f *Flags) checkCombinations(joinWasGiven bool) error {
	switch {
	case onCommandLine(f.From, "PILHA_FROM"), onCommandLine(f.TLSCA, "PILHA_TLS_CA"):
		return errors.New("--from and --tls-ca are for commands that talk to a server; " +
			"a server checks its clients' certificates with --tls-client-ca")
	case f.Verify:
		return errors.New("--verify is for backup")
	case f.TLSClientCA != "" && f.TLSCert == "":
		return errors.New("--tls-client-ca needs --tls-cert and --tls-key")
	case joinWasGiven && len(f.Join) == 0:
		// This is most likely an unset variable, and going on would found a second group.
		return errors.New("--join is empty; name a member, or leave the flag out to found a group")
	case samePort(f.Listen, f.Bind), samePort(f.HTTP, f.Bind), samePort(f.HTTP, f.Listen):
		return errors.New("--bind, --listen and --http need ports of their own")
	case f.Expect > view.MaxMembers:
		return fmt.Errorf("--expect must be from 1 to %d", view.MaxMembers)
	case f.Replicas > maxReplicas:
		return fmt.Errorf("--replicas must be from 1 to %d", maxReplicas)
	case (f.TLSCert == "") != (f.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case f.Listen == "" && (f.PasswordFile != "" || f.TLSCert != ""):
		return errors.New("--password-file and --tls-cert guard the client port, so they need --listen")
	case f.Replicas > 0 && f.describesOneMember():
		return errors.New("--replicas runs a whole group by itself, " +
			"so it does not go with --name, --bind, --advertise, --join or --expect")
	}
	return nil
}

// describesOneMember reports whether a flag names this server, or says how it finds its group.
func (f *Flags) describesOneMember() bool {
	hasIdentity := f.Name != "" || f.Bind != "" || f.Advertise != ""
	hasPeers := len(f.Join) > 0 || f.Expect > 0
	return hasIdentity || hasPeers
}

func samePort(a, b string) bool { return a != "" && a == b && !strings.HasSuffix(a, ":0") }

// checkValues refuses a malformed name, duration or address.
func (f *Flags) checkValues() error {
	if f.Name != "" {
		if err := view.CheckName(f.Name); err != nil {
			return fmt.Errorf("--name: %w", err)
		}
	}
	if err := timeouts.Check(f.SuspectAfter); err != nil {
		return fmt.Errorf("--suspect-after: %w", err)
	}
	if err := view.CheckName(f.Group); err != nil {
		return fmt.Errorf("--group: %w", err)
	}
	for _, seed := range f.Join {
		if _, err := address.Parse(seed, 1); err != nil {
			return fmt.Errorf("--join: %w", err)
		}
	}
	if f.Advertise != "" {
		if _, err := address.Parse(f.Advertise, 1); err != nil {
			return fmt.Errorf("--advertise: %w", err)
		}
	}
	return nil
}

// checkTool checks the arguments of the tools that all servers share.
func (f *Flags) checkTool() error {
	namesOneFile := len(f.Files) == 1 && f.Files[0] != ""
	switch f.Command {
	case "keygen":
		if len(f.Files) > 0 {
			return errors.New("keygen takes no file; it prints the key")
		}
	case "status":
		if len(f.Files) != 1 || !IsAddress(f.Files[0]) {
			return errors.New("use status HOST:PORT, with the address that a server was given for --listen")
		}
	case "backup":
		if f.Verify && (!namesOneFile || onCommandLine(f.From, "PILHA_FROM")) {
			return errors.New("use backup --verify FILE, without --from; " +
				"a backup that is being taken is always verified")
		}
		if !f.Verify && (!namesOneFile || !IsAddress(f.From)) {
			return errors.New("use backup --from HOST:PORT FILE, with the address that a server was given for --listen")
		}
	case "restore":
		if f.Data == "" || !namesOneFile {
			return errors.New("use restore --data DIR FILE")
		}
	default:
		return fmt.Errorf("unknown command %q; see --help for keygen, status, backup, restore and any others",
			f.Command)
	}
	return nil
}

// IsAddress reports whether text is HOST:PORT.
func IsAddress(text string) bool {
	_, _, err := net.SplitHostPort(text)
	return err == nil
}

// checkPort checks an address to listen on. Beyond loopback, the port must be guarded by a secret, or the
// user must give --insecure. The refusal quotes risk: what a stranger could do, and the remedy.
func (f *Flags) checkPort(flag, value string, guarded bool, risk string) error {
	if value == "" {
		return nil
	}
	host, port, err := net.SplitHostPort(value)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%s: %q is not HOST:PORT, as in %s", flag, value, transport.DefaultBind)
	}
	var ips []netip.Addr
	var lookupErr error
	if host != "" {
		ips, lookupErr = net.DefaultResolver.LookupNetIP(context.Background(), "ip", host)
	}
	isDebianHostAddr := func(ip netip.Addr) bool { return ip.Unmap() == address.DebianHostAddr }
	if slices.ContainsFunc(ips, isDebianHostAddr) && host != address.DebianHostAddr.String() {
		warning := fmt.Sprintf("%s: %s resolves to %s here, as /etc/hosts often has it, "+
			"and no other machine can reach that; give an address of this machine, or 0.0.0.0",
			flag, host, address.DebianHostAddr)
		f.warnings = append(f.warnings, warning)
	}
	if f.Insecure || guarded {
		return nil
	}
	if lookupErr != nil {
		return fmt.Errorf("%s: %w", flag, lookupErr)
	}
	isBeyondLoopback := func(ip netip.Addr) bool { return !ip.Unmap().IsLoopback() }
	if host == "" || slices.ContainsFunc(ips, isBeyondLoopback) {
		return fmt.Errorf("%s %s is beyond loopback, where anyone who reaches it could %s, "+
			"or --insecure to accept that", flag, value, risk)
	}
	return nil
}
