package server

import (
	"fmt"
	"os"
	"reflect"
	"runtime"
	"time"

	"github.com/alecthomas/kong"
)

// Flags are the flags that all servers share.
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

	warnings []string // kept until the logger has been set up
}

// Usage is what --help says about one kind of server.
type Usage struct {
	Name, Description string
	Tools             Tools
	// Variables give the values of any ${name} in the tags of the server's own flags.
	Variables map[string]string
}

// Tools describes a server's own command-line commands for --help.
type Tools struct {
	Help    string // what they do
	Readers string // the names of those that take --from
	Clients string // the names of those that take --tls-ca
}

// BackupTools are the tools of a server with views.
var BackupTools = Tools{
	Help: " backup --from HOST:PORT FILE copies a running group's state, and backup --verify FILE checks such a copy." +
		" restore --data DIR FILE makes of that the directory of a new group's first server." +
		" Their FILE may be - for standard output or input.",
	Readers: "backup",
	Clients: "backup",
}

// A CommandLine is a struct that embeds Flags.
type CommandLine interface {
	Check() error
	shared() *Flags
}

func (f *Flags) shared() *Flags { return f }

// Parse fills in cli from the command line and the environment. On wrong usage it says why and exits.
func Parse(cli CommandLine, usage Usage) {
	name := usage.Name
	parser := kong.Must(cli,
		kong.Name(name),
		kong.Description(usage.Description),
		kong.DefaultEnvars("PILHA"),
		kong.KindMapper(reflect.String, kong.MapperFunc(decodeText)),
		kong.Vars(usage.Variables),
		kong.Vars{
			"tools":   usage.Tools.Help,
			"readers": usage.Tools.Readers,
			"clients": "status, " + usage.Tools.Clients,
			"version": fmt.Sprintf("%s %s %s %s/%s", name, version(), runtime.Version(), runtime.GOOS, runtime.GOARCH),
		},
	)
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
