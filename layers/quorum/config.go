package quorum

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
)

// MaxWeight bounds every weight.
const MaxWeight = 1 << 20

// The names of the group's settings.
const (
	totalSetting = "total-weight"
	readSetting  = "read-weight"
	writeSetting = "write-weight"
)

// Config sets up the layer. Total, Read and Write are fixed when the group is founded, and a joiner that
// leaves them zero takes the group's.
type Config struct {
	Weight int // of this server; by default 1
	Total  int // of all servers; by default the founder's own
	// Read and Write are the weights that an access needs; by default majorities.
	Read, Write int
}

func (c Config) withDefaults() Config {
	c.Weight = cmp.Or(c.Weight, 1)
	c.Total = cmp.Or(c.Total, c.Weight)
	majority := c.Total/2 + 1
	c.Read = cmp.Or(c.Read, majority)
	c.Write = cmp.Or(c.Write, majority)
	return c
}

// Check says why the weights cannot work, as far as they are known.
func (c Config) Check() error {
	totalKnown := c.Total != 0
	c = c.withDefaults()
	for _, weight := range []int{c.Weight, c.Total, c.Read, c.Write} {
		if weight < 1 || weight > MaxWeight {
			return fmt.Errorf("a weight is from 1 to %d", MaxWeight)
		}
	}
	if !totalKnown {
		return nil
	}

	switch {
	case max(c.Weight, c.Read, c.Write) > c.Total:
		return fmt.Errorf("no weight can exceed the total of %d", c.Total)
	case 2*c.Write <= c.Total:
		return fmt.Errorf("two writes could miss each other: 2W > N must hold, "+
			"but the write weight is %d and the total %d", c.Write, c.Total)
	case c.Read+c.Write <= c.Total:
		return fmt.Errorf("a read could miss a write: R + W > N must hold, "+
			"but the read weight is %d, the write weight %d and the total %d", c.Read, c.Write, c.Total)
	}
	return nil
}

// settings returns what the servers of a group must agree on.
func (c Config) settings() stack.Settings {
	filled := c.withDefaults()
	return stack.Settings{
		{Name: membership.ModeSetting, Value: "quorum"},
		{Name: totalSetting, Value: strconv.Itoa(filled.Total), Default: c.Total == 0},
		{Name: readSetting, Value: strconv.Itoa(filled.Read), Default: c.Read == 0},
		{Name: writeSetting, Value: strconv.Itoa(filled.Write), Default: c.Write == 0},
	}
}

// inGroup returns this server's weight together with the weights that the group has agreed on.
func (c Config) inGroup(group stack.Settings) Config {
	c.Total, _ = strconv.Atoi(group.Get(totalSetting))
	c.Read, _ = strconv.Atoi(group.Get(readSetting))
	c.Write, _ = strconv.Atoi(group.Get(writeSetting))
	return c.withDefaults()
}
