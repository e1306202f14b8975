package transcript

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/view"
)

// show prints a description of each named member, or of all if none is named. Members with the
// same description are printed together, and one with an empty description is left out.
func (c *Cluster) show(names []string, describe func(*member) string) (string, error) {
	if len(names) == 0 {
		names = slices.Sorted(maps.Keys(c.members))
	}
	var descriptions []string
	namesOf := map[string][]string{}
	for _, name := range names {
		m, err := c.member(name)
		if err != nil {
			return "", err
		}
		description := describe(m)
		if description == "" {
			continue
		}
		if namesOf[description] == nil {
			descriptions = append(descriptions, description)
		}
		namesOf[description] = append(namesOf[description], name)
	}
	var output strings.Builder
	for _, description := range descriptions {
		fmt.Fprintf(&output, "%s:%s\n", strings.Join(namesOf[description], " "), description)
	}
	return output.String(), nil
}

// statusOf leaves out the reason that a status gives, which is worded for an operator and may change.
func (c *Cluster) statusOf(m *member) string {
	var refused *view.RefusedError
	if errors.As(m.process.Err(), &refused) {
		return " refused by the group"
	}
	if !m.process.Up() {
		return " stopped"
	}
	if m.paused {
		return " paused"
	}

	app := m.app
	parts := []string{app.Status.State.String()}
	if app.View.Number != 0 {
		parts = append(parts, c.describeView(app.View))
	}
	if app.Reach.Group != 0 {
		parts = append(parts, "in reach: "+strings.Join(app.namesInReach(), " "))
	}
	if app.Status.Voters > 0 {
		parts = append(parts, fmt.Sprint("voters: ", app.Status.Voters))
	}
	if absent := app.absentNames(); len(absent) > 0 {
		parts = append(parts, "absent: "+strings.Join(absent, " "))
	}
	if app.Status.Rival != 0 {
		parts = append(parts, "has met a rival group")
	}
	return " " + strings.Join(parts, "; ")
}

// reasons says why each running process that does not serve does not.
func (c *Cluster) reasons() string {
	text, _ := c.show(nil, func(m *member) string { // it fails only for a name that it is given
		if m.process == nil || !m.process.Up() || m.app.Status.Reason == "" {
			return ""
		}
		return " " + m.app.Status.Reason
	})
	return text
}

func takeEvents(m *member) string {
	if len(m.events) == 0 {
		return " nothing"
	}
	events := m.events
	m.events = nil
	return "\n  " + strings.Join(events, "\n  ")
}

func stateOf(m *member) string {
	if !m.process.Up() {
		return ""
	}
	return fmt.Sprint(" state ", m.app.State)
}
