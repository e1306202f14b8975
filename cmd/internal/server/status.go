package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/view"
)

// status returns the reply to STATUS.
func (h *host) status(r *replica) (string, error) {
	if !r.running() {
		return "", errStopped
	}
	s := r.status()
	contents := r.service.Contents()
	line := fmt.Sprintf("name=%s state=%s mode=%s", s.Name, s.State, contents.Mode)
	line += fmt.Sprintf(" view=%d members=%d leader=%s", s.View.Number, len(s.View.Members), leaderName(s, r.viewless))
	line += fmt.Sprintf(" applied=%d digest=%016x %s", contents.Applied, contents.Digest, contents.Extra)
	line += fmt.Sprintf(" joiners=%d group=%s address=%s", len(s.View.Joiners), s.View.Group, addressOf(s.Addr))
	line += fmt.Sprintf(" version=%s level=%d clients=%d", version(), s.View.Level, h.port.Counts().Clients)
	for _, f := range s.Figures {
		line += fmt.Sprintf(" %s=%d", f.Name, f.Value)
	}
	if s.Voters != 0 {
		line += fmt.Sprintf(" voters=%d", s.Voters)
	}
	if s.Voters != 0 || r.viewless {
		line += " absent=" + listNames(s.Absent)
	}
	if t := s.Transfer; t.Bytes != 0 {
		line += fmt.Sprintf(" transfer=%d/%d", t.Bytes, t.Total)
	}
	if s.Rival != 0 {
		line += " rival=" + s.Rival.String()
	}
	return line, nil
}

// none stands in STATUS for a value that does not exist.
const none = "-"

func leaderName(s control.Status, viewless bool) string {
	if viewless || len(s.View.Members) == 0 || s.State == view.Minority {
		return none
	}
	name := s.View.Leader().Name
	if name == none {
		return escapeName(name)
	}
	return name
}

func addressOf(addr netip.AddrPort) string {
	if !addr.IsValid() {
		return none
	}
	return addr.String()
}

func listNames(names []string) string {
	var escaped []string
	for _, name := range names {
		escaped = append(escaped, escapeName(name))
	}
	return cmp.Or(strings.Join(escaped, ","), none)
}

// looksEscaped matches a percent sign that could be taken for one of escapeName's.
var looksEscaped = regexp.MustCompile(`%(2C|2D|25)`)

// escapeName percent-encodes what would make a name ambiguous in a list, and nothing else.
func escapeName(name string) string {
	if name == none {
		return "%2D"
	}
	return strings.ReplaceAll(looksEscaped.ReplaceAllString(name, "%25$1"), ",", "%2C")
}

// printStatus is the status tool. It fails unless the server is serving.
func printStatus(ctx context.Context, f *Flags) error {
	secure, password, err := f.Credentials()
	if err == nil && secure == nil && f.TLSCert != "" {
		secure, err = f.trustOwnCertificate()
	}
	if err != nil {
		return err
	}
	addr := f.Files[0]
	c := &lineClient{flag: "the argument of status", timeout: f.Timeout}
	if err := c.dial(ctx, addr, secure, password); err != nil {
		return fmt.Errorf("%s: %w", addr, err)
	}
	defer func() { _ = c.Close() }()
	reply, err := c.ask("STATUS")
	if err != nil {
		return fmt.Errorf("%s: %w", addr, err)
	}
	if !strings.HasPrefix(reply, "name=") || strings.ContainsFunc(reply, unicode.IsControl) {
		return fmt.Errorf("%s: the reply %.40q is no status; %w", addr, reply, c.wrongAddress())
	}
	if _, err := fmt.Println(reply); err != nil {
		return err
	}
	if !slices.Contains(strings.Fields(reply), "state="+view.Serving.String()) {
		return errors.New("the server is not serving")
	}
	return nil
}
