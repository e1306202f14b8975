package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/alecthomas/kong"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/view"
)

// maxReplicas bounds --replicas, whose members are named by single letters.
const maxReplicas = 16

// A Count is a flag's number: decimal whatever its leading zeros, and at least 1.
// It is 0 if the flag was not given.
type Count int

// Decode implements [kong.MapperValue].
func (c *Count) Decode(ctx *kong.DecodeContext) error {
	token := ctx.Scan.Pop()
	n, err := strconv.Atoi(fmt.Sprint(token.Value))
	if token.IsEOL() || err != nil || n < 1 {
		return errors.New("expected a whole number from 1 up")
	}
	*c = Count(n)
	return nil
}

// A Path is a flag's file name. An empty one is refused: it is most likely an unset
// variable, and a server that went on without its disk would lose data.
type Path string

// Decode implements [kong.MapperValue].
func (p *Path) Decode(ctx *kong.DecodeContext) error {
	if err := decodeText(ctx, reflect.ValueOf(p).Elem()); err != nil {
		return err
	}
	if *p == "" {
		return errors.New("it is empty; name a directory, or leave the flag out")
	}
	return nil
}

// decodeText takes a value byte for byte. Kong's own decoder passes it through JSON, which changes a
// file name that is not UTF-8 into another.
func decodeText(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(fmt.Sprint(token.Value))
	}
	return err
}

// Flags are those that all servers share.
type Flags struct {
	Name         string           `placeholder:"NAME" help:"Shown in views and logs. Default: the advertised address."`
	Bind         string           `placeholder:"HOST:PORT" help:"The one port, TCP and UDP, for gossip and group traffic. Default: 127.0.0.1:7946, or with --join a free port if that is taken."`
	Advertise    string           `placeholder:"HOST[:PORT]" help:"The address that others dial, where it differs."`
	Join         []string         `sep:"none" placeholder:"A,B,..." help:"Any members, by address or DNS name; retried for ever."`
	Expect       Count            `placeholder:"N" help:"Found the group once N servers see each other, so that all can run the same command. A group with views stops serving below a majority of N."`
	Group        string           `default:"pilha" placeholder:"NAME" help:"Traffic from a group of another name is refused. Default: pilha."`
	Listen       string           `placeholder:"HOST:PORT" help:"Client port: the console's lines, and RESP for Redis clients."`
	MaxClients   Count            `placeholder:"N" help:"How many connections the client port takes. Default: 10000, or what the limit of open files leaves."`
	HTTP         string           `name:"http" placeholder:"HOST:PORT" help:"Status page, /metrics, /healthz and /readyz. Read-only."`
	Timeout      time.Duration    `default:"10s" placeholder:"D" help:"Every request is answered within this time. Default: 10s."`
	SuspectAfter time.Duration    `default:"1.05s" placeholder:"D" help:"The silence after which a member is suspected, from 250ms to 1m. The other failure timers follow it. Members may differ. Default: 1.05s."`
	Replicas     Count            `placeholder:"N" help:"Run members a, b, c, ... in this one process, to try things."`
	Data         Path             `placeholder:"DIR" help:"Keep the state on disk, in this directory. Without it, state lives in the members' memory."`
	KeyFile      string           `placeholder:"FILE" help:"Shared secret that encrypts and authenticates all group traffic; keygen prints one. Of several, one a line, the first is used and all are accepted. SIGHUP reads it again, with the password and the certificate."`
	PasswordFile string           `placeholder:"FILE" help:"Clients must send AUTH with the password in this file. For ${clients}: the password to send."`
	TLSCert      string           `name:"tls-cert" placeholder:"FILE" help:"Certificate chain, in PEM, for TLS on the client port. For ${clients}: the certificate to show."`
	TLSKey       string           `name:"tls-key" placeholder:"FILE" help:"Its private key."`
	TLSClientCA  string           `name:"tls-client-ca" placeholder:"FILE" help:"Clients must show a certificate that an authority in this file has signed."`
	Insecure     bool             `help:"Allow --bind beyond loopback without a key, and --listen there without a password."`
	LogFormat    string           `enum:"text,json" default:"text" placeholder:"FORMAT" help:"text, the default, or json."`
	Verbose      bool             `help:"Log the protocols' steps."`
	Version      kong.VersionFlag `env:"-" help:"Print the version, and exit."`

	From   string `placeholder:"HOST:PORT" help:"For ${readers}: the client port of any server that is serving."`
	Verify bool   `env:"-" help:"For backup: check that FILE is a whole backup, and take none."`
	TLSCA  string `name:"tls-ca" placeholder:"FILE" help:"For ${clients}: use TLS, and trust the certificates in this file."`

	Command string   `arg:"" optional:"" help:"With none, the server runs. keygen prints a new key for --key-file. status HOST:PORT prints the STATUS of that client port, and succeeds only if it is serving.${tools}"`
	Files   []string `arg:"" name:"arguments" optional:"" sep:"none" help:"The command's arguments."`

	warnings []string // for the log, once there is one
}

// Tools are the words that --help needs for a server's own commands.
type Tools struct {
	Help             string // what they do
	Readers, Clients string // those that take --from, and --tls-ca
}

// BackupTools are those of a server with views.
var BackupTools = Tools{
	Help:    " backup --from HOST:PORT FILE copies a running group's state, and backup --verify FILE checks such a copy. restore --data DIR FILE makes of that the directory of a new group's first server. Their FILE may be - for standard output or input.",
	Readers: "backup", Clients: "backup",
}

// A CommandLine is a struct that embeds Flags.
type CommandLine interface {
	Check() error
	shared() *Flags
}

func (f *Flags) shared() *Flags { return f }

// Parse fills in cli from the command line and the
// environment. On wrong usage it says why and exits.
func Parse(cli CommandLine, name, description string, tools Tools) {
	parser := kong.Must(cli, kong.Name(name), kong.Description(description), kong.DefaultEnvars("PILHA"),
		kong.Vars{"tools": tools.Help, "readers": tools.Readers, "clients": "status, " + tools.Clients},
		kong.KindMapper(reflect.String, kong.MapperFunc(decodeText)),
		kong.Vars{"version": fmt.Sprintf("%s %s %s %s/%s", name, version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)})
	_, err := parser.Parse(os.Args[1:])
	if err == nil {
		err = cli.Check()
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\nRun %s --help for the flags.\n", name, err, name)
		os.Exit(exitUsage)
	}
	f := cli.shared()
	f.warnings = append(f.warnings, environmentWarnings(os.Environ(), parser.Model.Flags)...)
}

// Check says what is wrong with the flags.
func (f *Flags) Check() error {
	_, given := os.LookupEnv("PILHA_JOIN")
	given = given || len(f.Join) > 0
	f.Join = strings.FieldsFunc(strings.Join(f.Join, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	switch {
	case f.Timeout <= 0:
		return errors.New("--timeout must be above zero")
	case f.Command != "":
		return f.checkCommand()
	case f.From != os.Getenv("PILHA_FROM"), f.TLSCA != os.Getenv("PILHA_TLS_CA"): // a tool may share the environment
		return errors.New("--from and --tls-ca are for commands that talk to a server; a server checks its clients' certificates with --tls-client-ca")
	case f.Verify:
		return errors.New("--verify is for backup")
	case f.TLSClientCA != "" && f.TLSCert == "":
		return errors.New("--tls-client-ca needs --tls-cert and --tls-key")
	case given && len(f.Join) == 0:
		// Most likely an unset variable, and going on would found a second group.
		return errors.New("--join is empty; name a member, or leave the flag out to found a group")
	case samePort(f.Listen, f.Bind), samePort(f.HTTP, f.Bind), samePort(f.HTTP, f.Listen):
		return errors.New("--bind, --listen and --http need ports of their own")
	case f.Expect > view.MaxMembers:
		return fmt.Errorf("--expect must be from 1 to %d", view.MaxMembers)
	case f.Replicas > maxReplicas:
		return fmt.Errorf("--replicas must be from 1 to %d", maxReplicas)
	case (f.TLSCert == "") != (f.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case f.Listen == "" && f.PasswordFile+f.TLSCert != "":
		return errors.New("--password-file and --tls-cert guard the client port, so they need --listen")
	case f.Replicas > 0 && (f.Name+f.Bind+f.Advertise != "" || len(f.Join) > 0 || f.Expect > 0):
		return errors.New("--replicas runs a whole group by itself, so it does not go with --name, --bind, --advertise, --join or --expect")
	}
	if err := view.CheckName(f.Name); err != nil && f.Name != "" {
		return fmt.Errorf("--name: %w", err)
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
	if _, err := address.Parse(f.Advertise, 1); err != nil && f.Advertise != "" {
		return fmt.Errorf("--advertise: %w", err)
	}
	return errors.Join(
		f.checkPort("--http", f.HTTP, true, ""), // it shows no data, and changes nothing
		f.checkPort("--bind", f.Bind, f.KeyFile != "", "join the group; add --key-file"),
		f.checkPort("--listen", f.Listen, f.PasswordFile != "", "read and write; add --password-file"))
}

func samePort(a, b string) bool { return a != "" && a == b && !strings.HasSuffix(a, ":0") }

func (f *Flags) checkCommand() error {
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
		if f.Verify {
			return f.checkVerify()
		}
		if !IsAddress(f.From) || len(f.Files) != 1 || f.Files[0] == "" {
			return errors.New("use backup --from HOST:PORT FILE, with the address that a server was given for --listen")
		}
	case "restore":
		if f.Data == "" || len(f.Files) != 1 || f.Files[0] == "" {
			return errors.New("use restore --data DIR FILE")
		}
	default:
		return fmt.Errorf("unknown command %q; see --help for keygen, status, backup, restore and any others", f.Command)
	}
	return nil
}

func (f *Flags) checkVerify() error {
	if len(f.Files) != 1 || f.Files[0] == "" || f.From != os.Getenv("PILHA_FROM") {
		return errors.New("use backup --verify FILE, without --from; a backup that is being taken is always verified")
	}
	return nil
}

// IsAddress reports whether text is HOST:PORT.
func IsAddress(text string) bool {
	_, _, err := net.SplitHostPort(text)
	return err == nil
}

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
	if host != "" {
		ips, err = net.DefaultResolver.LookupNetIP(context.Background(), "ip", host)
	}
	isOwnName := func(ip netip.Addr) bool { return ip.Unmap() == address.OwnName }
	if slices.ContainsFunc(ips, isOwnName) && host != address.OwnName.String() {
		f.warnings = append(f.warnings, fmt.Sprintf("%s: %s resolves to %s here, as /etc/hosts often has it, and no other machine can reach that; "+
			"give an address of this machine, or 0.0.0.0", flag, host, address.OwnName))
	}
	if f.Insecure || guarded {
		return nil
	}
	if err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	if host == "" || slices.ContainsFunc(ips, func(ip netip.Addr) bool { return !ip.Unmap().IsLoopback() }) {
		return fmt.Errorf("%s %s is beyond loopback, where anyone who reaches it could %s, or --insecure to accept that", flag, value, risk)
	}
	return nil
}
