package monitor

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/statuspage"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A Source is one member of a group, such as a Group or a Replica of package group. Its methods
// must be safe for concurrent use.
//
// If it also has the method Views of [control.Panel], the page lists its recent views.
type Source interface {
	// Status returns the member's status without waiting for its stack.
	Status() control.Status
	// Report is [stack.Stack.Report]. It returns when the context ends.
	Report(context.Context) (stack.Report, error)
}

// Stack returns the source for a stack that was declared by hand, and for the panel in it. The panel
// belongs above the membership layer and below the application, which may not pass the status on.
//
// A stack without a membership layer can have no panel, so panel may be nil. Such a stack is called
// "unnamed", and is ready whenever it answers. Stack panics if s is nil.
func Stack(s *stack.Stack, panel *control.Panel) Source {
	if s == nil {
		panic("monitor: the stack is nil")
	}
	if panel == nil {
		return bareStack{s}
	}
	return stackWithPanel{s, panel}
}

type stackWithPanel struct {
	*stack.Stack
	*control.Panel
}

type bareStack struct{ *stack.Stack }

func (s bareStack) Status() control.Status {
	status := view.Status{Name: "unnamed", State: view.Serving}
	select {
	case <-s.Done():
		status.State = view.Joining
		status.Reason = stack.ErrStopped.Error()
	default:
	}
	return control.Status{Status: status}
}

// mustNotBeNil panics in the caller that has made the mistake, and not in some later request.
func mustNotBeNil(source Source) {
	v := reflect.ValueOf(source)
	isNilPointer := v.Kind() == reflect.Pointer && v.IsNil()
	if source == nil || isNilPointer {
		panic("monitor: the source is nil")
	}
}

// replicaOf returns the source's present state, as the page and the metrics need it.
func replicaOf(source Source) statuspage.Replica {
	r := statuspage.Replica{Status: source.Status(), Report: source.Report}
	if s, ok := source.(interface{ Views() []control.Change }); ok {
		r.Views = s.Views()
	}
	if s, ok := source.(interface{ Layers() []string }); ok {
		r.Viewless = slices.Contains(s.Layers(), "mesh")
	}
	r.Pairs = pairsOf(&r)
	return r
}

// pairsOf returns the part of a server's STATUS that any member has.
func pairsOf(r *statuspage.Replica) (pairs []string) {
	s := r.Status
	if s.View.Number != 0 {
		pairs = append(pairs, fmt.Sprintf("view=%d", s.View.Number), fmt.Sprintf("members=%d", len(s.View.Members)))
		if r.HasLeader() {
			pairs = append(pairs, "leader="+s.View.Leader().Name)
		}
		pairs = append(pairs, "group="+s.View.Group.String(), fmt.Sprintf("level=%d", s.View.Level))
	}
	if s.Addr.IsValid() {
		pairs = append(pairs, "address="+s.Addr.String())
	}
	for _, f := range s.Figures {
		pairs = append(pairs, fmt.Sprintf("%s=%d", f.Name, f.Value))
	}
	if s.Voters != 0 {
		pairs = append(pairs, fmt.Sprintf("voters=%d", s.Voters))
	}
	if len(s.Absent) > 0 {
		pairs = append(pairs, "absent="+strings.Join(s.Absent, " "))
	}
	return pairs
}
