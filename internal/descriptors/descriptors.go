// Package descriptors divides the process's limit of open files among its uses, so that no kind of
// connection can take the descriptors that the server needs for its files and links.
package descriptors

import "github.com/pilha-go/pilha/view"

// Shares are how many descriptors each use may have. Under a low limit, the five shares add up
// to half of it.
type Shares struct {
	Limit int // the process's limit of open files

	Inbound  int // connections to the group's port
	Tables   int // files of kvserver's table
	HTTP     int // connections to the status page
	Refusals int // clients that are being told that there are too many
	Own      int // outgoing links, listeners and other files
}

// Divide returns the shares of this process's limit.
func Divide() Shares {
	total := limit()
	return Shares{
		Limit:    total,
		Inbound:  min(4*view.MaxMembers, total*6/32),
		Tables:   min(1000, total*2/32),
		HTTP:     min(128, total*2/32),
		Refusals: min(64, total/32),
		Own:      min(5*view.MaxMembers, total*5/32),
	}
}

// Clients returns what is left for the client port.
func (s Shares) Clients() int { return s.Limit - s.Inbound - s.Tables - s.HTTP - s.Refusals - s.Own }

// unlimited stands for a limit that is far above every need.
const unlimited = 1 << 24
