package stack

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
)

// maxLayers bounds a stack's height: the scheduler keeps one bit for each
// layer and each end in a 64-bit word.
const maxLayers = 62

// A Layer is one protocol in a stack. A value serves in one stack only.
type Layer interface {
	// Attach subscribes to events and creates timers. It does no I/O and
	// emits nothing; that belongs in [Port.OnStart].
	Attach(p *Port) error
}

// A Declarer is a layer that describes itself. Any other layer is named after
// its type, and needs and provides nothing.
type Declarer interface {
	Spec() Spec
}

// A Spec says where a layer fits.
type Spec struct {
	Name       string
	Needs      []Guarantee // from the layers below
	NeedsAbove []Guarantee // from the layers above
	Provides   []Guarantee
	// Local marks a layer that changes nothing on the wire, such as a tracer.
	// Members of one group may differ in their local layers.
	Local bool
	// Settings must be equal on all members of a group.
	Settings Settings
	// Logger, if set, is the logger of the whole stack, unless [Options] or a lower layer has one.
	// It lets a ready-made list of layers bring a logger along.
	Logger *slog.Logger
}

// A Guarantee is a property that one layer provides to others.
type Guarantee struct {
	Name     string // as it reads in a sentence: "view synchrony"
	Provider string // the layer to suggest when it is missing
}

// A Setting is a value on which the members of a group must agree.
type Setting struct {
	Name  string
	Value string
	// Default marks a value that the user did not choose. A process that joins a
	// group takes the group's value in its place.
	Default bool
}

// Settings are those of a layer or of a group.
type Settings []Setting

// Get returns the value of the setting of that name, or "".
func (all Settings) Get(name string) string {
	for _, s := range all {
		if s.Name == name {
			return s.Value
		}
	}
	return ""
}

func specOf(l Layer) Spec {
	var spec Spec
	if d, ok := l.(Declarer); ok {
		spec = d.Spec()
	}
	if spec.Name == "" {
		spec.Name = strings.TrimPrefix(reflect.TypeOf(l).String(), "*")
	}
	return spec
}

// describe returns the layers' specs, or the reason why they form no stack.
func describe(layers []Layer) ([]Spec, error) {
	if len(layers) == 0 {
		return nil, errors.New("a stack needs at least one layer")
	}
	if len(layers) > maxLayers {
		return nil, fmt.Errorf("a stack holds at most %d layers, not %d", maxLayers, len(layers))
	}
	specs := make([]Spec, len(layers))
	providers := map[Guarantee]int{} // indexes into specs
	for i, l := range layers {
		v := reflect.ValueOf(l)
		isPointer := v.Kind() == reflect.Pointer
		if l == nil || isPointer && v.IsNil() {
			return nil, fmt.Errorf("layer %d from the bottom is nil", i+1)
		}
		specs[i] = specOf(l)
		// Pointers to distinct values of size zero may be equal, so they show nothing.
		hasIdentity := isPointer && v.Elem().Type().Size() > 0
		if hasIdentity && slices.Contains(layers[:i], l) {
			return nil, fmt.Errorf("the same %s is in the stack twice; create one for each place", specs[i].Name)
		}
		for _, g := range specs[i].Provides {
			if j, taken := providers[g]; taken {
				return nil, fmt.Errorf("%s and %s both provide %s; keep one", specs[j].Name, specs[i].Name, g.Name)
			}
			providers[g] = i
		}
	}
	if err := checkNeeds(specs, providers); err != nil {
		return nil, err
	}
	return specs, nil
}

// checkNeeds reports the first guarantee that a layer needs and does not find on the right side.
func checkNeeds(specs []Spec, providers map[Guarantee]int) error {
	check := func(user int, g Guarantee, side string) error {
		provider, present := providers[g]
		if !present {
			return fmt.Errorf("%s needs %s %s it; add %s", specs[user].Name, g.Name, side, g.Provider)
		}
		inPlace := provider > user
		if side == "below" {
			inPlace = provider < user
		}
		if !inPlace {
			return fmt.Errorf("%s needs %s %s it; move %s %s it (the first layer is the bottom)",
				specs[user].Name, g.Name, side, specs[provider].Name, side)
		}
		return nil
	}
	for i, spec := range specs {
		for _, g := range spec.Needs {
			if err := check(i, g, "below"); err != nil {
				return err
			}
		}
		for _, g := range spec.NeedsAbove {
			if err := check(i, g, "above"); err != nil {
				return err
			}
		}
	}
	return nil
}

// profile lists what members compare: the layers' settings, then the names of
// the layers that are not local.
func profile(specs []Spec) Settings {
	var settings Settings
	var names []string
	for _, spec := range specs {
		settings = append(settings, spec.Settings...)
		if !spec.Local {
			names = append(names, spec.Name)
		}
	}
	return append(settings, Setting{Name: "stack", Value: strings.Join(names, " ")})
}
